defaults:
  - _trips
  - _clouds
  - _self_

reader: helipr
path: null  # a sequence, or a folder of them
lidar: Ouster  # or Velodyne, Avia, Aeva
