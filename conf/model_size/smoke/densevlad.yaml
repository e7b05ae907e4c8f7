clusters: 16
vocabulary_frames: 64
whitening_size: null
image_size: [96, 128]
bins_px: [4, 8]
stride_px: 4
