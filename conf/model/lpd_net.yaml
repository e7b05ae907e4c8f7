defaults:
  - pointnetvlad
  - _self_

name: lpd_net
encoder: lpd_net
neighbours: 20  # the neighbours of each point, in both graphs
