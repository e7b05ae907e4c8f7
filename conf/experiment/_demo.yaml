# @package _global_
# What the demo's two encoders share: under a minute of training each on 2 cores.
model:
  backbone: resnet10
  stages: 2
  weights: null
  pooling: netvlad
  clusters: 8
  batch_norm: true
tuples:
  negative_max_m: null
  strict_negatives: false
  negatives: 0
  per_batch: 32
optimizer:
  lr: 0.003
  warmup_steps: 10
  schedule: cosine
trainer:
  max_steps: 90
  max_minutes: 0.7
validation:
  max_queries: 100
