"""Which submaps could be merged, and whether merges are right."""
