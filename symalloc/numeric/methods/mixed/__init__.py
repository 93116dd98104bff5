"""BB under several capacities or limits: our own bounds shrink the problem, and HiGHS searches the core that is left.

Read `certificate/coupled_problem.py` and `outcome.py` first, and then `solve.py`, which selects a search.

    linear.py          where every function is affine
    outer.py           where some function is curved, or jumps
    infeasible.py      naming the constraints that conflict
    local_prices.py    which prices have a meaning at the answer
"""
