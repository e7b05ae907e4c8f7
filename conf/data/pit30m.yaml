reader: pit30m
path: null  # s3://pit30m, a folder that holds any of its logs, or one log
split: null  # the split whose map and queries are used; null takes test, or else val
sensors: null  # image, lidar, or both paired by time; null is both, or the one that was copied
camera: hdcam_12_middle_front_roof_wide
logs: null  # a number of random logs, or a list of ids; null is all
every: 1  # keep one frame in this many; the sensors run at 10 Hz
split_by: trip  # trip (the paper's), area (the official partitions), or null for no split
queries: 10000  # the queries in each of the val and test splits, with split_by=trip
seed: 0  # for the random logs, trips and queries
size: full  # or mid, tiny: the official subsets, with split_by=area
refresh: false  # list and index a bucket again, in place of the copy in the cache
