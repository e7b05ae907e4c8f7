name: orb_bow
encoder: orb_bow
longest_side: 1024  # larger images are scaled down to this
keypoints: 1000
branches: 10  # the children of each node in the tree of words
levels: 4  # gives 10,000 words; ORB-SLAM has 6, but its descriptors are sparse and ours dense
vocabulary_frames: 1000
vocabulary_features_per_frame: 200
