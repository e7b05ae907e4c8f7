name: spectral
encoder: spectral
spectrum:
  range_m: 30.0
  pixels: 128  # across the BEV
  radii: 64
  angles: 96  # over 180 degrees
harmonics: 24
