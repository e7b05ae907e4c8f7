name: spectral
encoder: spectral
spectrum:
  range_m: 30.0
  pixels: 96  # across the BEV
  radii: 48
  angles: 64  # over 180 degrees
harmonics: 16
