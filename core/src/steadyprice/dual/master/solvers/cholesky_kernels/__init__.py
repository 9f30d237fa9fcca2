"""Numba kernels of a sparse Cholesky factorization. Python code imports only `records`."""
