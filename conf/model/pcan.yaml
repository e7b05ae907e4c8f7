defaults:
  - pointnetvlad
  - _self_

name: pcan
encoder: pcan
centres: 256
score_dropout: 0.0  # the authors' 0.5 acts on a single channel, and so blanks half the scores
