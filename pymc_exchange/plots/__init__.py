"""The pictures that ArviZ does not draw. Matplotlib is imported only when one is asked for."""
