"""A compiled model at work on checked data. Nothing here or below needs SymPy."""
