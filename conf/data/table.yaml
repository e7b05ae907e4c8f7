reader: table
path: null  # a frame table, CSV or Parquet
split: null  # the split whose map and queries are used; null takes test, or else val
intensity_max: null  # for the rows that leave this column empty
lidar_format: null  # the clouds' format, for the rows that leave this column empty
