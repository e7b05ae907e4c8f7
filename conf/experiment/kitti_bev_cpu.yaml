# @package _global_
# A small BEV network for one drive of BEV images, within 15 minutes on 2 cores.
defaults:
  - override /model: bev_resnet50
  - override /loss: infonce
  - _self_

model:
  backbone: resnet10
  stages: 2  # local shapes carry over to new streets; whole scenes do not
  pooling: netvlad
  clusters: 32
  batch_norm: true
  layout_weight: 0.5
  grid:
    length_m: 56.0
    width_m: 56.0
    pixels_per_m: 1.15
    slices: 1
loss:
  temperature: 0.1
tuples:  # one drive: a positive is a nearby frame of it, made different by the augmentation
  positive_radius_m: 4.0
  negative_min_m: 10.0
  negative_max_m: null
  max_heading_deg: null
  other_trip: false
  negatives: 0
  per_batch: 32
augment:
  mirror: true
  tuple_yaw_deg: 180.0
  yaw_deg: 15.0
  any_yaw_share: 0.25
  shift_m: 1.5
  drop_share: 0.3
  blind_sector_deg: 45.0
optimizer:
  lr: 0.003
  weight_decay: 0.05
  warmup_steps: 20
  schedule: cosine
trainer:
  max_steps: 1200
  max_minutes: 13
validation:
  every_steps: 600
metrics:
  thresholds_m: [1, 5]
