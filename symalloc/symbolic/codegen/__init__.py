"""Turns derived SymPy expressions into the source text of a model's module."""
