defaults:
  - _run
  - _map
  - _localizing
  - _metrics
  - _report
  - _self_
  - data/_common
  - data: table
  - model: null
  - search: global
  - refine: none
  - logger: csv
  - _hydra

# Give one of checkpoint, database (a map from `export`) and model. A list, [a,b], is fused.
checkpoint: null
database: null
adapt: false  # learn the map's descriptors from views of its frames, as export does
check_map: true  # test the map's frames against their poses; a map that fails accepts no answer
output_dir: outputs/eval  # a stopped run goes on from what it saved here
seed: 0  # seeds what a model= or dim= fits on the map, and the views of adapt=true
# Map, or run_pairs for PointNetVLAD's protocol; auto takes run_pairs for the Oxford benchmark.
protocol: auto
note: null  # your own words on this run, for metrics.json and the report
