defaults:
  - _trips
  - _self_

reader: geo_folders
path: null  # a folder of images named @easting@northing@..., at any depth
