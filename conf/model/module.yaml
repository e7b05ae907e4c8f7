defaults:
  - _points
  - _self_

name: module
encoder: module
network:  # add its arguments with +model.network.NAME=VALUE
  _target_: ???
sensor: image  # it gets (B, 3, H, W) standardised RGB; or lidar: (B, 4096, 3) points in [-1, 1]
image_size: [322, 322]
reduced_decoding: null  # true loads large images faster, and changes descriptors slightly
pixel_mean: [0.485, 0.456, 0.406]
pixel_std: [0.229, 0.224, 0.225]
