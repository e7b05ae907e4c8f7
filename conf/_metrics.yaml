metrics:
  thresholds_m: [0.25, 0.5, 1, 5, 25]
  # A candidate this near is right for recall@N, and a query with a map frame this near is covered.
  match_radius_m: 5
  recall_at: [1, 5, 10, 20]
  pose_thresholds:  # presets of [metres, degrees], for queries with a true orientation
    4seasons: [[0.1, 1], [0.25, 2], [1, 5]]
    visual_localization: [[0.25, 2], [0.5, 5], [5, 10]]
    place_recognition: [[1, 5], [5, 10], [10, 20]]  # also for recall@N, as in 4Seasons
  # The report shows how retrieval does with each of these GPS search radii.
  gps_radii_m: [2, 5, 10, 20, 50, 100]
