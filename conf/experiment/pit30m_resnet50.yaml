# @package _global_
defaults:
  - _pit30m
  - override /model: resnet50
  - _self_

optimizer:
  lr: 0.0001  # the start is pretrained
