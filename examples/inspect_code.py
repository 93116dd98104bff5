"""Read what was derived and generated, then take the solver away as one file."""

import runpy
import tempfile
from pathlib import Path

import symalloc

users = {"w": [5.0, 4.0, 2.0], "k": [1.0, 0.5, 2.0]}
solver = symalloc.compile(symalloc.Problem(eta="w*y/(k + y)", mu="x**2/20", users=users, capacity=3))

print(solver.explain())
print("The inverse derivative, as SymPy:", solver.terms[0].inverse)
print(solver.source)

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "allocate.py"
    solver.export(path)
    solve = runpy.run_path(str(path))["solve"]
print("The exported module finds", solve(users, None, 3).y.round(4))
