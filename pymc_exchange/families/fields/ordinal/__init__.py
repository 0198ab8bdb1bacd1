"""Markov random fields of ordered categories."""
