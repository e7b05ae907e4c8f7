method: lidar  # register the query's scan to those of the candidates
min_confidence: 0.5  # to accept an answer
max_registrations: 12  # a query; candidates that share a view count once
