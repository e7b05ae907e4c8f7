defaults:
  - resnet50
  - _self_

name: netvlad
backbone: vgg16
pooling: netvlad
whitening_size: 4096
