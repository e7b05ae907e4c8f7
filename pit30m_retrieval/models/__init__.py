"""Encoders, and the checkpoints that rebuild them."""
