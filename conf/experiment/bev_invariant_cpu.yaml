# @package _global_
# The rotation-invariant BEV encoder for one drive, on 2 cores.
defaults:
  - override /model: bev_invariant
  - override /loss: infonce
  - _self_

loss:
  temperature: 0.02  # spectra are all rather alike
tuples:
  positive_radius_m: 1.5
  negative_min_m: 4.0
  negative_max_m: 10.0
  max_heading_deg: null
  other_trip: false
  negatives: 1
  per_batch: 32
augment:
  mirror: true
  yaw_deg: 180.0
  shift_m: 0.3
  drop_share: 0.3
  blind_sector_deg: 45.0
optimizer:
  lr: 0.001
  weight_decay: 0.05
  warmup_steps: 20
  schedule: cosine
trainer:
  max_steps: 250
  max_minutes: 28
validation:
  every_steps: 250
metrics:
  thresholds_m: [1, 5]  # nearly all queries are within 5 m even before training
