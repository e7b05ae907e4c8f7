# @package _global_
# AP-GeM on street photographs: every frame of a batch ranks all the others.
defaults:
  - override /model: ap_gem
  - override /loss: ap
  - _self_

tuples:
  positive_radius_m: 10.0
  negative_min_m: 25.0
  negative_max_m: null
  strict_negatives: false
  positives: 3
  negatives: 0
  per_batch: 16
augment:
  colour: 0.4
  crop_share: 0.35
optimizer:
  lr: 0.0001  # low, because the weights are pretrained
  schedule: cosine
metrics:
  match_radius_m: 25
