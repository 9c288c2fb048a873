"""The sweep of second order: an interior-point method whose steps come from a Riccati recursion.

`routines` states one point's part of the algorithm in formulas, `program` lays the points of a
mesh out for the kernels, `interior_point` iterates, and `method` speaks in Paths.
"""
