"""Choose each stratum's sample size to estimate a total with the least variance, within a field budget."""

import numpy as np
import pandas

import symalloc

strata = pandas.DataFrame(
    {"N": [4200, 1500, 380, 45], "S": [3.1, 9.5, 41.0, 310.0], "fee": [20, 25, 40, 90]},
    index=["micro", "small", "medium", "large"],
)
VARIANCE, FIELDWORK = "(N*S)**2 * (1/y - 1/N)", "fee*y"
survey = {"users": strata, "lower": 2, "upper": "N"}

solution = symalloc.solve(symalloc.Problem(cost=VARIANCE, phi=FIELDWORK, capacity=12_000, **survey))
print(solution.to_frames()[0][["y", "bound"]].round(1))
print(f"Standard error of the total: {np.sqrt(solution.objective):,.0f}")

# The other way round: the least budget that brings the standard error to 1,000.
solution = symalloc.solve(symalloc.Problem(cost=FIELDWORK, phi=VARIANCE, capacity=1_000**2, **survey))
print(f"A standard error of 1,000 costs {solution.objective:,.0f}")
