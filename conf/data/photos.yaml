defaults:
  - _trips
  - _self_

reader: photos
path: null  # a photograph, or a folder of them
gps_as_prior: false  # also use the GPS tags for search=gps
