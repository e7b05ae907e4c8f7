# The defaults are those of the authors' code.
name: ap
bins: 25  # spread evenly over the cosines from 1 down to min_cosine
min_cosine: 0.0  # lower ones fall into the last bin
