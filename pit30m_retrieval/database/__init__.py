"""The descriptor store and its searches."""
