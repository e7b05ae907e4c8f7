clusters: 16
vocabulary_frames: 64
longest_side: 256
keypoints: 300
