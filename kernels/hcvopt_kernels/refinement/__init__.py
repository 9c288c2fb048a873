"""Kernels on arrays that read a path, from any method: its values, its errors, the next mesh."""
