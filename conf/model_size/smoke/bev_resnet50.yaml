backbone: resnet10
stages: 3
grid:
  length_m: 64.0
  width_m: 64.0
  pixels_per_m: 1.0
  slices: 4
