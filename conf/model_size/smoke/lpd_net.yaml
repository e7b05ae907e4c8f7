points:
  count: 512
feature_size: 128
descriptor_size: 64
clusters: 16
neighbours: 8
