defaults:
  - _self_
  - _hydra

# TUM, KITTI, EuRoC, UMA-VI or 4Seasons poses, a frame table, or predictions.csv.
reference: ???
estimate: ???
times: null  # KITTI's times.txt, for whichever of the two has no times
output_dir: outputs/trajectory
align: se3  # or none, or sim3, which also fits a scale
max_time_gap_s: 0.01  # between two poses that are paired
rpe_step: 1  # the relative error is over this many pairs
end_segments_s: null  # the start and the end for their drift; null takes those that the reference has
