"""One reader a dataset, each returning a frame table."""
