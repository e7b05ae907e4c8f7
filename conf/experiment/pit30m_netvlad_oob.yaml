# @package _global_
defaults:
  - _pit30m
  - override /model: netvlad_oob
  - _self_
