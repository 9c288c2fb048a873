"""The sweep for many states and few unknowns: simulate, differentiate, take a dense step."""
