"""Tables as float64 columns, bound to the names that the functions use. No SymPy."""
