name: vlad
encoder: vlad
clusters: 128
vocabulary_frames: 1000
vocabulary_features_per_frame: 200
whitening_size: null
longest_side: 1024  # larger images are scaled down to this
keypoints: 2000
