"""Simulation, the two optimal control methods, their cross-check, and batches."""
