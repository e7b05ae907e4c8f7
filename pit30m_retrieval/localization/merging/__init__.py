"""Joining the submaps of a SLAM run that lost track."""
