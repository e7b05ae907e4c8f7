defaults:
  - spectral
  - _self_

name: bev_invariant
encoder: bev_invariant
widths: [16, 16, 8]  # the channels of each convolution
learned_harmonics: 12
learned_weight: 0.35  # the weight of the learned part, beside the spectral descriptor
