defaults:
  - spectral
  - _self_

name: bev_invariant
encoder: bev_invariant
widths: [16, 16, 8]  # of the convolutions over the spectrum
learned_harmonics: 12
learned_weight: 0.35  # of the learned part, beside the spectral descriptor
