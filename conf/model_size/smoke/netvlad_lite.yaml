stages: 2
clusters: 8
image_size: [48, 80]
