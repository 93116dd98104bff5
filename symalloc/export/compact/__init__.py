"""Compact code: the selected method at its plainest, with the user's formulas in it, in Python or in C.

`specification` works out what the code must hold, in SymPy and in no language. `python` and `c` print that, and
fill the files in `templates/` with it.
"""
