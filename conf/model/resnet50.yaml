name: resnet50
encoder: image_cnn
backbone: resnet50  # resnet10, 18, 34, 50, 101 or 152
stages: 4  # where the backbone is cut, 1 to 4
weights: imagenet  # downloaded by torchvision; or a state dict's file; or null for random
pooling: average  # max, gem
clusters: 64
descriptor_size: null  # adds a linear projection to this size
batch_norm: false
image_size: [400, 640]  # height, width
