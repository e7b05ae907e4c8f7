# @package _global_
# The paper's Table II. Its tuples and triplet loss are the defaults of train.yaml.
tuples:
  other_trip: true
# The paper takes one triplet for each frame, and gives no schedule for this table.
optimizer:
  warmup_steps: 2000
  schedule: cosine
trainer:
  max_epochs: 1  # 1.3 million steps on one device
# A query's stretch of road holds over a thousand frames, so validation is large and rare.
validation:
  every_steps: 40000
  max_map_frames: 500000
test_searches: [global, gps]
test_map:
  index: exact  # the paper's search is exhaustive
