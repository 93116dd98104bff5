"""The numeric half of each proof, which runs on the data of every solve and uses no SymPy.

`checker.py` is the entry. `prover.py` proves claims on whole boxes of data, `subdivision.py` on each row's own range,
and both ask `signs.py` for the sign of an expression. `breakpoints.py` and `poles.py` check single points.
"""
