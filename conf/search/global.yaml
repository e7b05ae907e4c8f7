mode: global
candidates: 25  # map frames retrieved for each query
rival_beyond_m: 10.0  # confidence compares the best candidate with the best one this far from it
min_confidence: 0.2  # answers below this are not accepted
