defaults:
  - _run
  - _self_
  - data/_common
  - data: table
  - model: null
  - refine: null  # null takes the encoder's sensor; none only compares the submaps
  - _hydra

checkpoint: null  # or model=
reference: null  # ground truth in any format that `trajectory` reads; merging never sees it
max_time_gap_s: 0.01  # the most time between a frame and its pose in the reference
output_dir: outputs/merge-submaps
seed: 0  # seeds the vocabulary or whitening that a model= fits on the frames

merge:
  partners: 10  # each submap is tried against this many that look most like it, and the next one
  attempts: 4  # frames tried for a first link between two submaps
  checks: 8  # further frames registered where that link says that the two overlap
  min_links: 3  # the links that must agree; they must also be more than half of those tried
  # The distance between links; it shrinks for a submap that is less than 15 times this across.
  spacing_m: 2.0
  tolerance_m: 0.5  # links agree within this, plus drift_percent of the distance between them
  tolerance_deg: 5.0
  drift_percent: 3.0
  monocular: false  # each submap has an unknown scale, which merging finds too
  step_m: 0.5  # monocular: your guess of the mean distance between frames; it sets the result's scale

combined:  # the rule that uses both time and descriptors
  time_s: 2.0  # submaps less than this apart are adjacent, whatever they look like
  relax_time: 10.0  # within this many times time_s ...
  relax_descriptor: 2.0  # ... the descriptor threshold is this many times wider

truth:
  radius_m: 5.0  # submaps truly overlap if two of their frames are this near ...
  angle_deg: null  # ... and turned by no more than this; null is 45 for a camera, 180 for LiDAR
  max_error_m: 2.0  # a merge is false if its median link is further off than either
  max_error_deg: 10.0
