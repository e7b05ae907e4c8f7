name: densevlad
encoder: densevlad
clusters: 128
vocabulary_frames: 1000
vocabulary_features_per_frame: 200
whitening_size: 4096
image_size: [400, 640]
bins_px: [4, 6, 8, 10]  # a patch is 4 x 4 bins
stride_px: 2
