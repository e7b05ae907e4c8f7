"""What a localizer reads from its map, besides the descriptors."""
