"""Checks of a finished trace, or of a user's sampler."""
