defaults:
  - _trips
  - _self_

reader: uma_vi
path: null  # a sequence, or a folder of them
camera: cam0
calibration: null  # a Kalibr file or its folder; null looks near the sequence
