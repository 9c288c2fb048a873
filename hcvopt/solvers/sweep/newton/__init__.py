"""The sweep of second order: an interior-point method whose steps come from a Riccati recursion.

`routines` states one point's part of the algorithm in formulas, and `model` compiles them.
`method` hands a mesh to hcvopt_kernels.newton.solve, and `scenarios` whole refinements to
hcvopt_kernels.newton.rounds.
"""
