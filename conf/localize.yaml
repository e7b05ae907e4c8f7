defaults:
  - _run
  - _self_
  - data: table
  - search: global
  - refine: none
  - _hydra

database: null
output_dir: outputs/localize
