# @package _global_
defaults:
  - _demo
  - override /model: bev_resnet50
  - override /loss: infonce
  - _self_

model:
  name: small_bev_cnn
  grid:
    length_m: 60.0
    width_m: 36.0
    pixels_per_m: 1.333
    z_min_m: -1.5
    z_max_m: 4.5
    slices: 3
