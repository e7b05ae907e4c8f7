# The defaults are the paper's, where it gives them.
defaults:
  - _run
  - _metrics
  - _map@test_map  # how the map of the final test is stored
  - _self_
  - data/_common
  - data: table
  - model: resnet50
  - loss: triplet
  - logger: csv
  - experiment: null
  - optional model_size@model: ${experiment}/${model}
  - _hydra

output_dir: outputs/train
overwrite: false  # start afresh; otherwise the same run resumes, and another is refused
seed: 0
train_on: train  # the train split; or map: the map frames of data.split, validated on their own views
# Start from this checkpoint's weights, and without model= from its model settings too.
init_from: null
model_without_images: null  # the model to use if the table has no images and no model= was given
# After training, score best.ckpt on the test split with each of these searches: global, gps.
test_searches: []

tuples:
  positive_radius_m: 1.0
  negative_min_m: 2.0
  negative_max_m: 4.0  # null for no limit
  max_heading_deg: 30.0  # the most that a positive may face away from the anchor; null for any
  # Positives come from another trip: true, false, or auto, which is true if a quarter of the frames
  # still have a positive.
  other_trip: auto
  # Positives have the anchor's value in this column; auto takes submap_id if there is one.
  same_column: auto
  strict_negatives: true  # the three rules above apply to negatives too
  far_share: 0.0  # the share of negatives that come from anywhere beyond negative_max_m
  positives: 1  # may be 0 for loss=proxies
  negatives: 1  # may be 0 for a loss that finds negatives in the batch
  per_batch: 16  # tuples in a batch, on each device
  # Tuples come in groups of this many from one place, which are each other's near negatives.
  per_place: 1

augment:
  mirror: false  # mirror half of the tuples, left to right
  tuple_yaw_deg: 0.0  # LiDAR: turn a whole tuple by up to this
  yaw_deg: 0.0  # LiDAR: turn each sweep by up to this
  any_yaw_share: 0.0  # LiDAR: this share of sweeps turns by any angle
  shift_m: 0.0  # LiDAR: move each sweep along x and y by up to this
  drop_share: 0.0  # LiDAR: drop up to this share of the points
  blind_sector_deg: 0.0  # LiDAR: drop a sector up to this wide
  colour: 0.0  # images: strength, 0 to 1, of changes to exposure, gamma, haze and white balance
  crop_share: 0.0  # images: crop away up to this share of each side's length

views:  # synthetic views of the frames, whose positions move with them; they replace `augment`
  enabled: false
  plain_share: 0.1875  # the share of frames that stay as they are
  # The rest is for LiDAR. A step is a thirtieth of the sensor's reach, or half the frames' spacing.
  shift_steps: 1.2  # the standard deviation of a view's move, in steps
  far_share: 0.25  # the share of views that move three times as far
  tilt_deg: 2.0  # one sigma
  narrow_share: 0.6  # the share of views that are cut to a sector
  narrow_deg: [50, 240]  # the least and the greatest width of that sector
  merged_share: 0.75  # the share of a narrow sensor's views that use neighbouring scans too
  few_beams_share: 0.05
  max_dropped: 0.4  # up to this share of the points is dropped at random
  max_occlusion: 0.4  # a patch is removed whose radius is up to this share of its distance

mining:
  hard_negatives: 0  # how many of a tuple's negatives are mined; the rest are random
  refresh_every_steps: 1000
  start_step: 0
  # If the table exceeds the cache, so many possible negatives are embedded for each anchor.
  candidates: 32
  cache_size: 25000  # descriptors held at once

optimizer:  # any further setting is an argument of the optimizer
  _target_: null  # a class such as torch.optim.SGD, or muon; null is AdamW, which without decay is the paper's Adam
  lr: 0.001
  weight_decay: 0.0  # decoupled
  warmup_steps: 0
  schedule: plateau  # cut the rate tenfold when validation stalls; or cosine, down to zero
  patience: 3  # validations without a gain that make a plateau ...
  patience_epochs: 0.5  # ... if they also span this many epochs
  max_cuts: 2  # the plateau after this many cuts ends the run

scheduler:  # with its arguments; it replaces warmup_steps, schedule and patience
  _target_: null  # such as torch.optim.lr_scheduler.StepLR; it advances at every step

callbacks: {}  # callbacks.NAME._target_=CLASS, and callbacks.NAME.ARGUMENT=VALUE

trainer:  # any further setting is an argument of Lightning's Trainer, such as profiler
  max_epochs: 20  # an epoch uses every anchor once
  max_steps: null  # replaces max_epochs
  max_minutes: null  # also stop by the clock; the cosine schedule then follows the clock too
  precision: 32-true  # 16-mixed, bf16-mixed, or auto: bf16-mixed where the hardware has it
  tf32: false  # float32 matrix products on a GPU's tensor cores, in the network's gradient steps
  benchmark: null  # true lets cuDNN time its convolutions and keep the fastest
  compile: false  # take the gradient steps through torch.compile
  sync_batchnorm: false  # batch norm over the batches of all GPUs
  accumulate_grad_batches: 1
  gradient_clip_val: null
  fast_dev_run: false  # or a count: take that many steps, validate a little, and keep nothing
  log_every_steps: 20
  save_every_steps: 500  # how often last.ckpt is written, besides at each validation

validation:  # also runs before the first step and after the last
  every_steps: 2000
  max_queries: 5000
  max_map_frames: 50000  # a larger map is cut to whole stretches of road around fewer queries
  # What is held back if there is no val split: one in ten of the training frames, or of the trips.
  held_back: frames
