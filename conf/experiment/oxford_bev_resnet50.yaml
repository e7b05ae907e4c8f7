# @package _global_
defaults:
  - _oxford
  - override /model: bev_resnet50_oxford
  - override /loss: lazy_quadruplet
  - _self_
