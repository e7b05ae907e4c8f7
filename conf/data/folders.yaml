defaults:
  - _trips
  - _self_

reader: folders
path: null  # a folder that holds database and queries, or any folders of photographs
# Pictures show the same place if their `number` or their `order` agrees; `none` assumes no truth.
truth: auto
tolerance_frames: 2  # with truth, an answer this many frames off counts as within 5 m
