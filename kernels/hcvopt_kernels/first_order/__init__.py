"""The sweep of first order, with a scenario in each lane. Begin at `sweep`, then `descent`."""
