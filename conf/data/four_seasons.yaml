defaults:
  - _trips
  - _self_

reader: four_seasons
path: null  # a recording, or a folder of them
camera: cam0
