defaults:
  - _self_
  - _hydra

# TUM, KITTI, EuRoC, UMA-VI or 4Seasons poses, a frame table, or predictions.csv.
reference: ???
estimate: ???
times: null  # KITTI's times.txt, for whichever of the two has no times
output_dir: outputs/trajectory
align: se3  # or none, or sim3, which also fits a scale
max_time_gap_s: 0.01  # the most time between two poses that are paired
rpe_step: 1  # the relative error compares the motion over this many pairs of poses
# The drift from start to end uses the first and last so many seconds; null uses the parts before
# and after a long hole in the reference.
end_segments_s: null
