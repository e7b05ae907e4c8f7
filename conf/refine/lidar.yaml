method: lidar  # register the query's scan to those of the candidates
min_confidence: 0.9  # the confidence from which an answer is accepted
max_searches: 16  # candidates searched for a query; those that share a view count once
storey_m: 2.5  # places this far apart in height are rivals; null if the map's heights drift
