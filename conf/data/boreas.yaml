defaults:
  - _trips
  - _clouds
  - _self_

reader: boreas
path: null  # a sequence, or a folder of them
camera: false  # true reads the camera in place of the LiDAR
