metrics:
  thresholds_m: [0.25, 0.5, 1, 5, 25]
  match_radius_m: 5  # a right candidate for recall@N; a query with a map frame this near is covered
  recall_at: [1, 5, 10, 20]
  pose_thresholds:  # presets of [metres, degrees], for queries with a true orientation
    4seasons: [[0.1, 1], [0.25, 2], [1, 5]]
    visual_localization: [[0.25, 2], [0.5, 5], [5, 10]]
    place_recognition: [[1, 5], [5, 10], [10, 20]]  # also for recall@N, as in 4Seasons
  gps_radii_m: [2, 5, 10, 20, 50, 100]  # eval also scores retrieval within each, for the report
