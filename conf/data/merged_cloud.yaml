defaults:
  - _clouds
  - _own_world
  - _self_

reader: merged_cloud
path: null  # one PCD, PLY, LAS or LAZ file
split: null
queries: null  # scans to evaluate against the cloud: a frame table, or a dataset's path
poses: null  # a pose file with the route to cut views along; null finds the ground
crs: null  # the projection of the coordinates, such as EPSG:32617; null takes a LAS file's own
spacing_m: 3.0  # between the views
height_m: 1.5  # of the sensor above the ground, where there is no route
range_m: 60.0  # how far the virtual sensor sees
elevation_deg: [-25, 30]  # the virtual sensor's lowest and highest beam
