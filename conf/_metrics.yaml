metrics:
  thresholds_m: [0.25, 0.5, 1, 5, 25]
  match_radius_m: 5  # a right candidate for recall@N; a query with a map frame this near is covered
  recall_at: [1, 5, 10, 20]
