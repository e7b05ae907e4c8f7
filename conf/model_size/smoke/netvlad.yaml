stages: 2
weights: null
clusters: 8
whitening_size: 64
image_size: [48, 80]
