"""Simulation and optimal control, in rooms that each answer one question.

From the bottom: trajectories, simulation, optimality, refinement, the sweep beside collocation,
selection, results, entry, batch. Each uses only those before it.
"""
