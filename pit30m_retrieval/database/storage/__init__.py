"""A map's files, and changing them safely."""
