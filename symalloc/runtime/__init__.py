"""The arithmetic that every loop shares, written once for NumPy and for Numba."""
