defaults:
  - _trips
  - _clouds
  - _self_

reader: newer_college
path: null  # a sequence, or a folder of them
