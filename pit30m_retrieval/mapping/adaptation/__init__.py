"""Learning a map's descriptors from synthetic views of its frames."""
