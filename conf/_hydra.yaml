# Hydra writes no files and keeps the working directory. A sweep's jobs go to output_dir/0, /1, ...
defaults:
  - override /hydra/job_logging: none
  - _self_

hydra:
  run:
    dir: .
  sweep:
    dir: ${sweep_folder:${output_dir}}
    subdir: ${hydra.job.num}
  output_subdir: null
