defaults:
  - _trips
  - _own_world
  - _self_

reader: colmap
path: null  # a model's folder, a project that holds one model, or a list of queries with cameras
images: null  # the folder of its images; null looks in and above the model's folder
