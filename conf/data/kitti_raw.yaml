defaults:
  - _trips
  - _clouds
  - _self_

reader: kitti_raw
path: null  # a synced drive, or a folder of them
camera: null  # image_00 to image_03 reads that camera in place of the LiDAR
