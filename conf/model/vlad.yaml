defaults:
  - _vlad
  - _self_

name: vlad
encoder: vlad
longest_side: 1024  # larger images are scaled down to this
keypoints: 2000
share_sift: null  # true takes the SIFT features of refine=camera, so a live query detects them once
