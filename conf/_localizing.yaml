# What `eval` and `localize` share.
descriptors: null  # a .npy file of your own for the queries, in place of the database's encoder
pose_files: []  # also write the answers as these: tum, kitti

track:  # filter each trip in row order, with odom_x, odom_y and odom_yaw_deg if the table has them
  enabled: false
  min_confidence: 0.9
  seed: 0  # of the particles
