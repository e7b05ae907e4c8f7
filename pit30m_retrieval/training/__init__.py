"""Losses, mining and the training loop."""
