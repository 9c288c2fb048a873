"""Integrators, with a scenario in each lane."""
