defaults:
  - _trips
  - _self_

reader: video
path: null  # a video, or a folder of them
queries: null  # a second video, or other frames, to evaluate against this one
every_s: 0.5  # keep one frame in this much time; 0 keeps all
gpx: null  # the GPS track; null takes the GPX file of the same name, or a folder's only one
time_offset_s: 0.0  # added to the video's times to give the track's
max_gap_s: 30.0  # track points further apart are not interpolated
gps_as_prior: false  # also use the track for search=gps
