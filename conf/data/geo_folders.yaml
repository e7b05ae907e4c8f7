defaults:
  - _trips
  - _self_

reader: geo_folders
path: null  # a folder of images named @easting@northing@..., at any depth
zones_apart: false  # true for queries of one UTM zone, whose map lies elsewhere and has several
