defaults:
  - _points
  - _self_

name: pointnet_max
encoder: pointnet_max
feature_size: 1024
descriptor_size: 256
transforms: true  # the two T-Nets
batch_norm: false  # in the per-point layers, which have none in the authors' code
