# @package _global_
defaults:
  - _pit30m
  - override /model: vlad
  - _self_
