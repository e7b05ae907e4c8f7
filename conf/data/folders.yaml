defaults:
  - _trips
  - _self_

reader: folders
path: null  # a folder that holds database and queries, or any folders of photographs
truth: auto  # number or order: that in which pictures of one place agree; or none
tolerance_frames: 2  # with truth, an answer this many frames off counts as within 5 m
