"""Other tools, each given the same problems. Those that are not installed are skipped."""
