report:
  enabled: true  # false only saves what the `report` command needs
  pdf: false  # also draw the figures as PDF; the `report` command does by default
  failure_m: null  # a larger error is a failure; null is 2, or metrics.match_radius_m if above 5
  # The length of the stretches of road that the bootstrap resamples; null chooses 100, 50 or 25.
  stretch_m: null
  pictured_queries: 500  # the page holds pictures of up to this many; 0 leaves all out

  # Metadata to add to the queries.
  sun: true  # sun_altitude_deg, where the table has dates and latitudes
  lat_lon: null  # [lat, lon] of a recording whose table has only x and y
  weather_path: null  # a table with a `timestamp` column; its other columns are joined by time
  weather_max_gap_s: 7200
  masks_path: null  # each image's segmentation mask, such as masks/{trip}/{stem}.png
  mask_classes: [11, 12, 13, 14, 15, 16, 17, 18]  # people and vehicles, as Cityscapes' train ids
  labels_path: null  # each sweep's point labels, such as {folder}/../labels/{stem}.label
  # People and vehicles, as in SemanticKITTI.
  label_classes: [10, 11, 13, 15, 16, 18, 20, 30, 31, 32, 252, 253, 254, 255, 256, 257, 258, 259]
