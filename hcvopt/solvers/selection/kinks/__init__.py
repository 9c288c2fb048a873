"""Optima that ride an `abs`, `min` or `max`, where there is no derivative to follow.

On each mesh the method solves a smooth restatement, with a slack for each kink. Refinement sees the
formulas as written, and takes their derivative on a kink from that solve's multipliers.
"""
