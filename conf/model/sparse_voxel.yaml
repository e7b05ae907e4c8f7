defaults:
  - _points
  - _self_

name: sparse_voxel
encoder: sparse_voxel
voxel_size: 0.01  # in the normalised cloud: 0.4 m at a range of 40 m
widths: [32, 64, 64]
descriptor_size: 256
