defaults:
  - _trips
  - _self_

reader: msls
path: null  # the dataset, or one of its cities
subtask: all  # or s2w, w2s, o2n, n2o, d2n, n2d: between seasons, years, or day and night
