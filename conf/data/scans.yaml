defaults:
  - _trips
  - _clouds
  - _self_

reader: scans
path: null  # a folder of clouds, or a folder of such folders
poses: null  # the pose file, by path or by its name in each folder; null looks for one
pose_axes: null  # camera for poses in KITTI's convention, or lidar
max_gap_s: 1.0  # poses further apart are not interpolated
lidar_format: null  # a name such as nuscenes, or a point's fields: [x,y,z,intensity:u2,ring:u2]
