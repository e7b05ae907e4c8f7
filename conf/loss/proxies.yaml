name: proxies
temperature: 0.05
# The sigma of the Gaussian target, in the steps of `views`, or without views in multiples of
# tuples.positive_radius_m.
width_steps: 1.0
# The weight of the term that ties an unchanged frame's descriptor to its own proxy.
anchor_weight: 5.0
