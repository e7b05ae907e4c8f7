# @package _global_
# Fine-tunes an ImageNet network on street photographs with consumer GPS, on 2 cores.
# It needs the `timm` extra, which carries these weights.
defaults:
  - override /model: netvlad
  - override /loss: infonce
  - _self_

model:
  backbone: timm/tf_efficientnet_lite0
  stages: 3
  train_from: blocks.3
  clusters: 32
  whitening_size: null
  soft_whitening: 2.0
  image_size: [224, 304]
loss:
  temperature: 0.05
tuples:
  positive_radius_m: 20.0
  negative_min_m: 50.0
  negative_max_m: null
  max_heading_deg: 40.0
  strict_negatives: false
  negatives: 0
  per_batch: 16
augment:
  mirror: true
  colour: 0.4
  crop_share: 0.35
optimizer:
  lr: 0.0001
  warmup_steps: 10
  schedule: cosine
trainer:
  max_steps: 150
  max_minutes: 28
validation:
  every_steps: 75
metrics:
  thresholds_m: [25]
  match_radius_m: 25
