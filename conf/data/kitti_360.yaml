defaults:
  - _trips
  - _clouds
  - _self_

reader: kitti_360
path: null  # the dataset, or one of its drives
camera: null  # image_00 or image_01 reads that camera in place of the LiDAR
