"""The ROS 2 node. Only `node` needs ROS itself."""
