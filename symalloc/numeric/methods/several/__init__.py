"""BS under several capacities, or under limits. The structure of the problem selects among three methods.

Read `solve.py` and `attempts.py` first, which select. Then read `programme.py` and `variables.py`.

    newton.py, responses.py       Newton's method on the dual, where every variable is strictly curved
    simplex.py                    HiGHS's dual simplex method, for linear programmes
    interior.py, barrier.py       a primal-dual interior-point method, for everything else
    finish.py, projection.py      Newton's method on the active set, which makes those two exact
    conflicts.py, elastic.py      proving that a problem is infeasible, and naming the cause
    recession.py                  proving that a feasible problem has no optimum

Of each pair of methods' files, the first steers and the second holds the passes over the variables (see `states.py`).
"""
