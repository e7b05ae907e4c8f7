"""Choosing among the candidates' places, and saying how sure and how exact the choice is."""
