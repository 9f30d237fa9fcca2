"""Numba kernels of the two-stage cut model. Python code imports only `records`."""
