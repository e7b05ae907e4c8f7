"""Streams of frames for training and inference."""
