"""Thresholds, equilibria, sensitivity and cost-effectiveness, for any problem."""
