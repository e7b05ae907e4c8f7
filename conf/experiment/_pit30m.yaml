# @package _global_
# The paper's Table II. Its tuples and triplet loss are the defaults of train.yaml.
tuples:
  other_trip: true
test_searches: [global, gps]
