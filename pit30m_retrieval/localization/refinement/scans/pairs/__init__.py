"""Comparing one scan with another: searching, fitting and verifying."""
