reader: table
path: null  # a frame table, CSV or Parquet
split: null  # the split whose map and queries are used; null takes test, or else val
