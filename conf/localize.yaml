defaults:
  - _run
  - _localizing
  - _self_
  - data/_common
  - data: table
  - search: global
  - refine: none
  - _hydra

database: null  # a list, [camera-map,lidar-map], is fused
output_dir: outputs/localize
