"""Split a budget over channels that respond little to a small spend. Amounts are in thousands.

The best plan funds some channels well and drops the others, and which ones changes with the budget.
"""

import pandas

import symalloc

channels = pandas.DataFrame(
    [(900, 220, 3.0), (520, 110, 2.5), (400, 60, 1.0), (310, 90, 4.0), (150, 45, 2.0)],
    columns=["ceiling", "half", "shape"],
    index=["television", "video", "search", "outdoor", "radio"],
)
problem = symalloc.Problem(eta="ceiling * y**shape / (half**shape + y**shape)", users=channels, capacity=300)
solver = symalloc.compile(problem, method="BB")

print(solver.solve())
print(
    pandas.DataFrame(
        {budget: solver.solve(capacity=budget).y for budget in (150, 300, 450, 600)}, channels.index
    ).round()
)
