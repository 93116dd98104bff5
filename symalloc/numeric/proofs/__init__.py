"""The numeric half of each proof, run on the data of every solve. No SymPy."""
