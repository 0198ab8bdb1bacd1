"""Exact Bayesian inference in PyMC when the likelihood's normaliser is intractable."""
