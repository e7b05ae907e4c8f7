# @package _global_
# A few steps of any model, at small size, on any table. The sizes are in model_size/smoke.
model_without_images: bev_resnet50
tuples:
  positive_radius_m: 10.0
  negative_min_m: 25.0
  negative_max_m: null
  max_heading_deg: null
  other_trip: false
  per_batch: 4
optimizer:
  lr: 0.0001
trainer:
  max_steps: 5
validation:
  max_queries: 64
  max_map_frames: 256
