"""Spreadsheets and pose files, as people save them, to clean columns."""
