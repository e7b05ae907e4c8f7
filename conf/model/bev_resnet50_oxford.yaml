defaults:
  - bev_resnet50
  - _self_

pooling: max
grid:  # the paper's Oxford grid, 320 x 200 x 16
  length_m: 40.0
  width_m: 25.0
  pixels_per_m: 8.0
  z_min_m: -2.0
  z_max_m: 8.0
