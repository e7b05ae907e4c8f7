reader: robotcar
path: null  # a folder of runs, each with lms_front and gps
split: null
trips: null  # the runs to read, in which * stands for any text; null reads all
benchmark: null  # PointNetVLAD's benchmark_datasets folder, to build submaps at its places
train: true  # false builds no training submaps
intensity_max: 1024.0  # the raw reflectance that becomes 1
