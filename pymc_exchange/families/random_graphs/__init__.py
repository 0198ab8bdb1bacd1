"""Exponential random graph models, on the terms and the simulator of the package ergmx."""
