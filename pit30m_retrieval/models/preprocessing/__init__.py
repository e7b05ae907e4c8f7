"""From a sensor reading to a network input of fixed shape."""
