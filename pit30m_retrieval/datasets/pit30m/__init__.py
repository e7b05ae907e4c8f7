"""Pit30M (Martinez et al. 2020), from its public bucket or a copy of any part of it."""
