"""The parts of the outer approximation in `mixed/outer.py`.

`standard_form.py` states the problem with equations and bounds alone, and `cover.py` puts overestimators over its
curved functions. `root.py` makes the first region. `regions.py` narrows one by the constraints, `dual_bound.py` by
reduced costs, and `division.py` divides it. `approximation.py` writes the piecewise-linear problem for HiGHS, to which
`rounding_cuts.py` adds, and `decomposition.py` solves its linear relaxation where rows are many. `local_solve.py` makes
an answer an allocation, and `incumbent.py` keeps the best.
"""
