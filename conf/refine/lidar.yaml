method: lidar  # register the query's scan to those of the candidates
min_confidence: 0.5  # to accept an answer
max_searches: 16  # candidates searched for a query; those that share a view count once
