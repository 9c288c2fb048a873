"""Fits to data, with a start or a draw in each lane. They may use `simulation`."""
