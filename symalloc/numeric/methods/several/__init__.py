"""BS under several capacities, or under limits. The structure of the problem selects among three methods.

Read `solve.py` first, which selects, and then `programme.py` and `variables.py`, which state the problem for all three.

    newton.py, responses.py       Newton's method on the dual, where every variable is strictly curved
    simplex.py                    HiGHS's dual simplex method, for linear programmes
    interior.py, barrier.py       a primal-dual interior-point method, for everything else
    finish.py, projection.py      Newton's method on the active set, which makes those two exact
    conflicts.py, recession.py    the reasons for which a problem has no optimum

Of each pair of methods' files, the first steers and the second holds the passes over the variables (see `states.py`).
"""
