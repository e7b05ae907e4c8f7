defaults:
  - pointnet_max
  - _self_

name: pointnetvlad
encoder: pointnetvlad
clusters: 64
