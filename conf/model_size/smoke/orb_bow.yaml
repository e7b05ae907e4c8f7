longest_side: 256
keypoints: 300
levels: 3
vocabulary_frames: 64
