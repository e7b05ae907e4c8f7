defaults:
  - model@camera.model: vlad
  - refine@camera.refine: camera
  - model@lidar.model: spectral
  - refine@lidar.refine: lidar
  - _self_
  - _hydra

output_dir: outputs/navigate  # a stopped run goes on here; a finished one is replaced
seed: 0
blocks: [1, 1]  # the blocks that the route circles; one block is a 289 m lap
route_length_m: null  # one lap
gallery_spacing_m: 2.0
camera_yaw_deg: 0.0  # 0 looks ahead; the paper's camera looks to the right, which is -90
candidates: 5  # gallery frames retrieved for each fix
trust_code: false

camera:
  checkpoint: null  # replaces the model
  size: [320, 192]  # width, height; half of this leaves too few keypoints to stay in lane
  model:
    clusters: 16  # a gallery is small
    keypoints: 500
lidar:
  checkpoint: null
  size: [32, 360]  # beams, azimuths

sensors: [camera, lidar, both]
light_steps: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10]  # in clear weather; each step halves the light
weathers: [overcast, rain, fog, snow, dusk]
delays_s: [0.2, 0.5, 1.0]  # each is driven in clear weather, uncorrected and corrected
repeats: 3  # drives in each condition

drive:
  speed_m_s: 4.0
  fix_hz: 2.0
  gate_m: 20.0  # a fix this far from the filter's position is dropped
  crash_m: 1.5  # this far from the lane's middle, the vehicle has crashed
  drift_share: 0.085  # odometry's RMS error in distance
  drift_deg_per_m: 0.4  # odometry's RMS error in heading
  delay_s: 0.2  # the time from a frame's capture to the arrival of its fix
  correct_delay: true  # apply a fix at its capture time, not on arrival
  accepted_only: true
