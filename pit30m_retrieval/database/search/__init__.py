"""Exact scans, and the index that shortens them."""
