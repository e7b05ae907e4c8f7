"""Verifying retrieved candidates by geometry, and registering the query to them."""
