"""Numba kernels on plain arrays. They import NumPy and Numba only, and know no model."""
