"""Driving a simulated vehicle on the localizer's answers."""
