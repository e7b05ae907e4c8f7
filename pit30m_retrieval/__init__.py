"""Camera and LiDAR localization at city scale."""
