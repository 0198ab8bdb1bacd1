"""Importance and rejection sampling of a network, by drawing its sites in order."""
