# @package _global_
defaults:
  - _pit30m
  - override /model: pointnetvlad
  - _self_

optimizer:
  lr: 0.00005  # PointNetVLAD's
