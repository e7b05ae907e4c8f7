defaults:
  - _trips
  - _self_

reader: geo_folders
path: null  # a folder of images named @easting@northing@..., at any depth
# true when reading queries from one UTM zone for a map that is kept elsewhere and spans several
# zones.
zones_apart: false
