# @package _global_
defaults:
  - _oxford
  - override /model: lpd_net
  - override /loss: lazy_quadruplet
  - _self_

tuples:
  per_batch: 2
optimizer:
  lr: 0.00005  # PointNetVLAD's
