defaults:
  - _cnn
  - _self_

name: resnet50
encoder: image_cnn
backbone: resnet50  # resnet10, 18, 34, 50, 101 or 152; vgg16; timm/NAME
weights: imagenet
image_size: [400, 640]  # height, width
reduced_decoding: null  # true loads large images faster, and changes descriptors slightly
