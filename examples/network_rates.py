"""Share a backbone's links among flows in proportional fairness, and find the link that is most worth widening."""

import numpy as np
import pandas as pd
from scipy.optimize import LinearConstraint

import symalloc

bandwidth = pd.Series({"LON-AMS": 100, "AMS-FRA": 40, "LON-PAR": 40, "PAR-FRA": 100, "FRA-MIL": 25})  # in Gbit/s
flows = pd.DataFrame(
    [
        ("video", "LON-AMS AMS-FRA", 4),
        ("video", "LON-PAR PAR-FRA FRA-MIL", 4),
        ("video", "LON-PAR", 2),
        ("backup", "AMS-FRA FRA-MIL", 1),
        ("backup", "LON-AMS", 1),
        ("backup", "PAR-FRA", 1),
        ("trading", "LON-AMS AMS-FRA FRA-MIL", 3),
    ],
    columns=["tenant", "route", "weight"],
)
crosses = np.array([flows.route.str.contains(link) for link in bandwidth.index], float)  # a large one may be sparse
problem = symalloc.Problem(
    users=flows,
    eta="weight*log(y)",
    limits={
        "links": LinearConstraint(crosses, ub=bandwidth),
        "contracts": symalloc.Limit(by="tenant", lower={"trading": 10}, upper={"backup": 60}),
    },
)
solution = symalloc.solve(problem)
print(solution)
print(flows.assign(rate=solution.y.round(1)))

links = solution.limits["links"]
print(pd.DataFrame({"bandwidth": bandwidth, "used": links.used, "price": links.price}).round(3))
print(f"A further Gbit/s is worth most on {bandwidth.index[np.argmax(links.price)]}.")
