defaults:
  - _trips
  - _clouds
  - _self_

reader: mulran
path: null  # a sequence, or a folder of them
