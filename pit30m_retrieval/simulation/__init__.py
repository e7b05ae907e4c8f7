"""The synthetic city and its sensors."""
