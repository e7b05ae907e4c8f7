"""What `refine=camera` is made of: local features, their depths, and poses from matches."""
