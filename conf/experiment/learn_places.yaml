# @package _global_
# The network of learn_map, trained on a train split for use on other maps with a like sensor. Its
# values were chosen on KITTI 00's val split, with its streets left out of the training.
defaults:
  - learn_map
  - _self_

train_on: train
views:
  narrow_share: 0.1
loss:
  width_steps: 0.6
trainer:
  max_epochs: 100
