# @package _global_
# The paper's Table III (appendix A).
tuples:
  positive_radius_m: 10.0
  negative_min_m: 50.0
  negative_max_m: null
  max_heading_deg: null
  other_trip: false
  positives: 2
  negatives: 18
  per_batch: 1
mining:
  hard_negatives: 10
  refresh_every_steps: 1000
  start_step: 1000  # mining with random weights invites a collapse
validation:
  every_steps: 10000
  held_back: trips  # neighbouring submaps of one run share half of their points
metrics:
  thresholds_m: [25]
  match_radius_m: 25
test_searches: [global]
test_map:
  index: exact  # the paper's search is exhaustive
