"""How far is this path from an optimum?

Pontryagin's conditions along a Path, whichever method found it: the Hamiltonian, the error
estimate and the gradient. It may use trajectories and simulation.
"""
