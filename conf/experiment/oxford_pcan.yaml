# @package _global_
defaults:
  - _oxford
  - override /model: pcan
  - override /loss: lazy_quadruplet
  - _self_

augment:
  yaw_deg: 90.0  # as in PCAN's code
optimizer:
  lr: 0.00005
