# @package _global_
defaults:
  - _pit30m
  - override /model: bev_resnet50
  - _self_
