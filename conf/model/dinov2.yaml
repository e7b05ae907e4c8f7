defaults:
  - resnet50
  - _self_

name: dinov2
backbone: timm/vit_base_patch14_dinov2
train_from: blocks.8
pooling: gem
image_size: [280, 448]
