"""The map's own test: do its frames agree with its poses?"""
