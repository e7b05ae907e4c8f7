# @package _global_
defaults:
  - _pit30m
  - override /model: lpd_net
  - _self_

optimizer:
  lr: 0.00005  # PointNetVLAD's
