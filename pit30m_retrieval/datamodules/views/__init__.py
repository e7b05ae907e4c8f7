"""Synthetic views of a map's frames, whose true poses are known."""
