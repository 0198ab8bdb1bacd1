"""Binary fields, with vectorised kernels of their own."""
