"""The frame table, and readers for the files that it names."""
