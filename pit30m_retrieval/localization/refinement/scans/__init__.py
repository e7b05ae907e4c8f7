"""Registering one LiDAR scan to another with no initial guess."""
