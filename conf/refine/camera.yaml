method: camera  # match local features to the retrieved frames, and solve for the pose
features: rootsift  # or xfeat or aliked, which need the extra `learned`; or your own {_target_: ...}
matcher: nearest  # or lightglue, with xfeat or aliked; or your own {_target_: ...}
weights: null  # a file for the learned features; null takes the published weights
matcher_weights: null  # the same, for lightglue
device: auto  # for learned features
keypoints: null  # in each image; null is 2000 for rootsift and 1000 for learned features
longest_side: 1024  # larger images are scaled down to this
mask: null  # an image that is black where the queries are to be ignored
candidates: 25  # how many of the retrieved frames are matched
min_confidence: 0.9  # the probability of the right place from which an answer is accepted
