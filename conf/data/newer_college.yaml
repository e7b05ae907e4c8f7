defaults:
  - _trips
  - _self_

reader: newer_college
path: null  # a sequence, or a folder of them
