# @package _global_
# The rotation-invariant BEV encoder for one drive, on 2 cores.
defaults:
  - override /model: bev_invariant
  - override /loss: infonce
  - _self_

tuples:
  positive_radius_m: 4.0
  negative_min_m: 10.0
  negative_max_m: null
  max_heading_deg: null
  other_trip: false
  negatives: 0
  per_batch: 64
augment:
  mirror: true
  yaw_deg: 180.0
  shift_m: 3.0
  drop_share: 0.3
  blind_sector_deg: 45.0
optimizer:
  lr: 0.003
  weight_decay: 0.05
  warmup_steps: 20
  schedule: cosine
trainer:
  max_steps: 600
  max_minutes: 28
validation:
  every_steps: 300
metrics:
  thresholds_m: [1, 5]  # 5 m alone is nearly full before training
