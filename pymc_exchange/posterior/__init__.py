"""A PyMC model, compiled and frozen: its terms, its states and its gradient."""
