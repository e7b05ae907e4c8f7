# @package _global_
defaults:
  - _demo
  - override /model: resnet50
  - override /loss: infonce
  - _self_

model:
  name: small_image_cnn
  image_size: [48, 80]
augment:
  colour: 0.4
