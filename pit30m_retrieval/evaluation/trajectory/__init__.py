"""Scoring an estimated trajectory against a reference. Nothing here imports torch."""
