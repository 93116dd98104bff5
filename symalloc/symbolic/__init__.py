"""Everything that needs SymPy. It runs once, on the formulas."""
