"""From the expression graph to machine code, and the cache that keeps it."""
