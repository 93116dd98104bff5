"""The parts of the outer approximation in `mixed/outer.py`.

`standard_form.py` states the problem with equations and bounds alone, and `cover.py` puts overestimators over its
curved functions. `regions.py` narrows the amounts by the constraints, and `dual_bound.py` by reduced costs.
`approximation.py` has HiGHS solve the piecewise-linear problem, and `local_solve.py` makes its answer an allocation.
"""
