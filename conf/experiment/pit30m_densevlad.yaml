# @package _global_
defaults:
  - _pit30m
  - override /model: densevlad
  - _self_

model:
  reduced_decoding: true  # the images are far larger than the encoder's input
