"""The numba helpers that all kernels share."""
