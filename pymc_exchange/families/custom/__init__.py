"""A user's own density and sampler."""
