defaults:
  - _self_
  - _hydra

output_dir: outputs/demo  # a second run replaces the first one's files
seed: 0
route_length_m: null  # drive only this much of the loop
max_steps: null  # for each encoder; null keeps the presets demo_camera and demo_lidar
