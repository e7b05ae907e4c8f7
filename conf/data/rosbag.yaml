defaults:
  - _trips
  - _clouds
  - _self_

reader: rosbag
path: null  # a bag, or a folder of them
# For each topic, null takes the only one of its kind, and none takes none.
lidar_topic: null
image_topic: null
pose_topic: null
gps_topic: null  # naming one makes its fixes the positions, in place of any poses
poses: null  # a file of the sensor's poses with times, in place of those in the bag
pose_of: null  # lidar or image; null takes the LiDAR if there is one
world_frame: null  # the frame of /tf that the poses are given in; null takes map over odom
shared_world: null  # whether all recordings share that frame; null goes by its name
gps_as_prior: false  # also use the fixes for search=gps
max_gap_s: 1.0  # poses further apart are not interpolated
