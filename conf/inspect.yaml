defaults:
  - _self_
  - data/_common
  - data: table
  - _hydra

output_dir: outputs/inspect
check: 200  # files of each sensor to open, spread over the dataset; or all; 0 also skips the map check
table: null  # csv or parquet: also write the frame table, as frames.csv or frames.parquet
