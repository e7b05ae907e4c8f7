"""Descriptors in other tools' files."""
