defaults:
  - _vlad
  - _self_

name: densevlad
encoder: densevlad
whitening_size: 4096
image_size: [400, 640]
reduced_decoding: null  # true loads large images faster, and changes descriptors slightly
bins_px: [4, 6, 8, 10]  # a patch is 4 x 4 bins
stride_px: 2
