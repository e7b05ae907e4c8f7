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
matches: null  # also list and show so many matches a query; null is 5 for data=folders, else 0
output_dir: outputs/localize
