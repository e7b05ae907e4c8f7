name: proxies
temperature: 0.05
width_steps: 1.0  # the targets' sigma, in the steps of `views`; without views, in positive radii
anchor_weight: 5.0  # of the term that ties an unchanged frame's descriptor to its own proxy
