"""The discrete methods, by family."""
