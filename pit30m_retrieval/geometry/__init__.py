"""Poses and geodesy."""
