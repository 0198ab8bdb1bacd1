"""All that knows about PyMC graphs."""
