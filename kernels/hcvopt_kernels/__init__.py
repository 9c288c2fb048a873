"""Numba kernels on plain arrays. They import NumPy and Numba only, and know no model.

Each folder is one algorithm. The files here are what those are written with: `lanes` and `memory`
for kernels in SIMD lanes, `arrays` for the others, and the records of `layout`.
"""
