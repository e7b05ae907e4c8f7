defaults:
  - _run
  - _self_
  - data: table
  - model: null
  - _hydra

checkpoint: null  # or model=
output_dir: outputs/map
overwrite: false
dtype: float32  # float16 halves the database
seed: 0  # for what a model= fits on the map
