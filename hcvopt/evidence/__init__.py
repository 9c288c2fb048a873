"""From data to decisions: fit a model, carry its uncertainty, and price that uncertainty."""
