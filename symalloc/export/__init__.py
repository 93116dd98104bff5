"""Solvers written out as files that need no symalloc."""
