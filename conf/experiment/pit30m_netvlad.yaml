# @package _global_
defaults:
  - _pit30m
  - override /model: netvlad
  - _self_

model:
  reduced_decoding: true  # the images are far larger than the encoder's input
  train_from: features.24  # conv5_1, as its authors do
optimizer:
  lr: 0.0001
