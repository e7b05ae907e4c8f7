defaults:
  - _trips
  - _clouds
  - _self_

reader: nclt
path: null  # a session, or a folder of them
camera: null  # 0 to 5 reads that camera (5 faces forward) in place of the LiDAR
