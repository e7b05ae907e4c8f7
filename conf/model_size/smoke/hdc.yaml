backbone: resnet10
stages: 3
weights: null
image_size: [64, 96]
descriptor_size: 1024
