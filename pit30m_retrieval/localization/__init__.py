"""From a sensor reading to a pose on the map."""
