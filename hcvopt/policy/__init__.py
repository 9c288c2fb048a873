"""The solver as a building block of larger optimisations, and policy tools built on it."""
