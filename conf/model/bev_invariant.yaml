defaults:
  - spectral
  - _self_

name: bev_invariant
encoder: bev_invariant
widths: [16, 16, 8]  # of the convolutions over the spectrum
