name: bev_invariant
encoder: bev_invariant
spectrum:
  range_m: 30.0
  pixels: 96  # across the BEV
  radii: 48
  angles: 64  # over 180 degrees
widths: [16, 16, 8]  # of the convolutions over the spectrum
harmonics: 16
