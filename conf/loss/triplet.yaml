name: triplet
margin: 0.5
distance: plain  # or squared
positive: closest  # or farthest, of the tuple's positives in descriptor space
