defaults:
  - _cnn
  - _self_

name: bev_resnet50
encoder: bev_cnn
backbone: resnet50
layout_weight: null  # append a 4 x 4 map of the features with this weight; it tells near frames apart
grid:  # the paper's Pit30M grid, 480 x 300 x 16
  length_m: 200.0
  width_m: 125.0
  pixels_per_m: 2.4
  z_min_m: -2.2  # the grid's floor, measured from the sensor, which is about 2 m above the road
  z_max_m: 1.0
  slices: 16
  value: intensity  # or occupancy, which a sweep without intensity gives anyway
