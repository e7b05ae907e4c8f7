# @package _global_
defaults:
  - _pit30m
  - override /model: densevlad
  - _self_
