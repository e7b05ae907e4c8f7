# How a map holds its descriptors.
dtype: float32  # float16 halves the map
dim: null  # shorten the descriptors to this many values, by a PCA that is fitted on the map
index: auto  # for global search: auto (by size), exact (none), or a FAISS factory string
