"""Saying what a dataset holds."""
