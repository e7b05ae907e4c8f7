clusters: 128
vocabulary_frames: 1000
vocabulary_features_per_frame: 200
whitening_size: null
