# The network of Revaud et al. (2019). experiment=ap_gem trains it with their loss.
defaults:
  - resnet50
  - _self_

name: ap_gem
backbone: resnet101
pooling: gem
descriptor_size: 2048
