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
trust_code: false  # open an encoder made with model=module, which runs the code that it names
