"""Choose each stratum's sample size to estimate a total with the least variance, within a field budget."""

import numpy as np
import pandas

import symalloc

strata = pandas.DataFrame(
    {"N": [4200, 1500, 380, 45], "S": [3.1, 9.5, 41.0, 310.0], "cost": [20, 25, 40, 90]},
    index=["micro", "small", "medium", "large"],
)
problem = symalloc.Problem(
    eta="-(N*S)**2 * (1/y - 1/N)",  # the stratum's share of the variance, negated
    phi="cost*x",
    # Each stratum has its own cost, so each is a class with one user.
    users=strata[["N", "S"]].assign(lower=2, upper=strata["N"], **{"class": strata.index}),
    classes=strata[["cost"]],
    capacity=12_000,
)
solution = symalloc.solve(problem)
print(solution.to_frames()[0][["y", "bound"]].round(1))
print(f"Standard error of the total: {np.sqrt(-solution.objective):,.0f}")
