"""From frames to a finished map."""
