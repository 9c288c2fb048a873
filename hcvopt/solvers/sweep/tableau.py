"""The classical Runge-Kutta scheme, on a cell with points at its start, middle and end."""

import numpy as np

# For each stage: its point, how far along its rates the next stage looks, and its weight.
POINT = [0, 1, 1, 2]
LEAD = np.array([0.5, 0.5, 1.0, 0.0])
WEIGHT = np.array([1.0, 2.0, 2.0, 1.0]) / 6
