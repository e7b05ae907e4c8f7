points:  # a cloud that is already normalised, as PointNetVLAD's submaps are, is only resampled
  count: 4096
  range_m: 40.0  # points beyond are dropped, and the rest scaled by this into [-1, 1]
  ground_tolerance_m: 0.5  # null keeps the ground
