# For any dataset whose conventions are not ours. `inspect` names the setting that a map needs.
quaternion_order: xyzw  # wxyz if the column qx really holds w
pose_direction: sensor_to_world  # or world_to_sensor; or inverse_rotation, with true positions
sensor_axes: null  # of the rotations, if not the sensor's own: vehicle, camera or opengl
mount: null  # if the poses are a body's, the sensor on it: [x,y,z,roll,pitch,yaw] in m and degrees
cloud_frame: sensor  # or world; or upside_down, which turns the clouds over and keeps the poses
focal_scale: 1.0  # multiplies fx and fy
intrinsics_scale: 1.0  # the images' size over the size that the intrinsics were made for
