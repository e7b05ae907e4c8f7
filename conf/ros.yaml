defaults:
  - _self_
  - search: gps  # the radius applies to frames that have a fix
  - refine: null  # null takes the refinement that each map was exported with
  - _hydra

database: null  # a list, [camera-map,lidar-map], is fused
device: auto  # cpu, gpu, or a name such as cuda:1
trust_code: false  # open an encoder made with model=module, which runs the code that it names

lidar_topic: points  # PointCloud2 or LaserScan
image_topic: image  # Image or CompressedImage; the camera_info beside it is read too
odometry_topic: null  # Odometry of the robot, for tracking
gps_topic: null  # NavSatFix
initialpose_topic: ~/initialpose  # gets one pose whenever the robot is found; Nav2 reads /initialpose
ros_args: []  # what follows --ros-args on the command line

world_frame: map
origin: [0, 0, 0]  # the origin of world_frame, in the map's coordinates
mount: [0, 0, 0, 0, 0, 0]  # the sensor on the robot: [x,y,z,roll,pitch,yaw] in m and degrees
lost_after_s: 3.0  # the robot counts as lost after this long without an accepted pose

track:  # any setting of `localize`'s track may be added with +
  enabled: true
