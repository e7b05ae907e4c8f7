name: batch_hard
margin: 0.2
distance: plain
positive: farthest
