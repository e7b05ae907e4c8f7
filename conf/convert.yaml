defaults:
  - _run
  - _self_
  - data/_common
  - data: table
  - search: global
  - _hydra

to: null  # onnx or hloc
checkpoint: null  # the encoder for onnx; or database=, which holds one
database: null  # the map for hloc; data.path= adds its queries, and their pairs
descriptors: null  # for hloc: the queries' descriptors as .npy, if the map holds your own
# For hloc: the folder that image names are relative to; null takes the deepest one that holds every
# file.
image_root: null
output_dir: outputs/convert
