defaults:
  - _trips
  - _self_

reader: euroc
path: null  # a sequence, or a folder of them
camera: cam0
