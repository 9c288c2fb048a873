"""Optimality."""
