"""Densities, exact samplers and input checks, in NumPy."""
