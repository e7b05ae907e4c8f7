# @package _global_
defaults:
  - _pit30m
  - override /model: resnet50
  - _self_

model:
  reduced_decoding: true  # the images are far larger than the encoder's input
optimizer:
  lr: 0.0001  # low, because the weights are pretrained
