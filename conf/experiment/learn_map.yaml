# @package _global_
# Learns a LiDAR map from synthetic views of its own frames, within 10 minutes on 2 cores. Its
# values were chosen on KITTI 00's val split, and on held-out frames of NCLT's map.
defaults:
  - override /model: polar_net
  - override /loss: proxies
  - _self_

train_on: map
views:
  enabled: true
tuples:  # the proxies take the place of positives and negatives
  positives: 0
  negatives: 0
  per_batch: 128
optimizer:
  _target_: muon
  lr: 0.012
  weight_decay: 0.05
  warmup_steps: 150
  schedule: cosine
trainer:
  max_epochs: 800  # views of each frame; a large map gets as many as fit into the time
  max_minutes: 9
  precision: auto
  log_every_steps: 100
validation:
  every_steps: 20000
  max_queries: 500
metrics:
  thresholds_m: [0.25, 0.5, 1, 5]
