points:
  count: 512
voxel_size: 0.025
widths: [16, 32, 32]
descriptor_size: 64
