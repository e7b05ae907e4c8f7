name: polar_net
encoder: polar_net
image:  # what stands around the sensor, over bearing, range and height
  range_m: null  # null measures it from the frames
  sectors: 48
  rings: 24
  layers: 3
stem_channels: 16
widths: [128, 192, 384]  # the channels of each convolution
descriptor_size: 256
