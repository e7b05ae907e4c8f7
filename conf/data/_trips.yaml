split: null  # the split whose map and queries are used; null takes test, or else val
# Lists of trips' names, in which * stands for any text.
trips: null  # those to read; null reads all
train_trips: null  # those to train on; the others are tested on
map_trips: null  # those that are the map; the others are the queries
map_share: null  # in place of map_trips: this first share of each trip is the map
spacing_m: null  # keep one frame in each stretch of this length
keep_unposed: false  # keep a trip's frames that have no pose, to localize them
