name: ap
bins: 25  # the histogram's bins, spread evenly over the cosines from 1 down to min_cosine
# Lower cosines get no gradient. The authors' code has 0, but from random weights half are below it.
min_cosine: -1.0
