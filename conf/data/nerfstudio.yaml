defaults:
  - _trips
  - _own_world
  - _self_

reader: nerfstudio
path: null  # transforms.json, or its folder
