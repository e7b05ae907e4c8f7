defaults:
  - _run
  - _map
  - _self_
  - data/_common
  - data: table
  - model: null
  - refine: none
  - _hydra

checkpoint: null  # or model=, or descriptors=
descriptors: null  # a .npy file of your own: a row for each map frame, or for each row of the table
database: null  # an existing map, to which only the geometry of refine= is added
output_dir: outputs/map
overwrite: false
append: false  # add the frames to the map in output_dir, with its encoder, dtype and dim
verify: false  # check every file of the map at the end; without data.path, do nothing else
adapt: false  # learn the descriptors from views of the map's frames; it embeds 16 times as much
check_map: true  # test the frames against their poses, and the confidence on views of the map
shards: 1  # jobs that share this export; the last to end stores the map
shard: 0  # which of them this is, from 0
seed: 0  # seeds what a model= or dim= fits on the map, and the views of adapt=true
