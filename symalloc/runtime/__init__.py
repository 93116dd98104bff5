"""Passes over users and classes, written once for NumPy and for Numba. No SymPy."""
