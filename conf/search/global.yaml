mode: global
candidates: 25  # map frames retrieved for each query
rival_beyond_m: null  # a frame this far off is another place; by default 5 map spacings, at least 10 m
min_confidence: 0.9  # the probability of the right place from which an answer is accepted
