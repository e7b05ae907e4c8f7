defaults:
  - _trips
  - _clouds
  - _self_

reader: kitti
path: null  # the dataset, or one of its sequences
camera: null  # image_0 to image_3; null takes the left one, in colour if it is there
pose_of: null  # lidar or image; null takes the LiDAR if there is one
