# For a fusion: each map is refined by its own sensor.
defaults:
  - /refine@lidar: lidar
  - /refine@camera: camera
  - _self_

method: both
