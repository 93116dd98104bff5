"""Five power plants meet a load of 900 MW at the least cost, under a cap on their carbon."""

import pandas as pd

import symalloc

plants = pd.DataFrame(
    {"fuel": [18, 24, 32, 55, 6], "co2": [1.0, 0.85, 0.4, 0.6, 0], "pmax": [500, 300, 400, 150, 180]},
    index=["lignite", "coal", "gas", "peaker", "hydro"],
)
problem = symalloc.Problem(
    users=plants,
    cost="fuel*y + 8*y**2/pmax",  # dollars an hour, at an output of y MW
    upper="pmax",
    phi={"load": "y", "carbon": "co2*y"},  # what each plant adds to each total
    sense={"load": "==", "carbon": "<="},
    capacity={"load": 900, "carbon": 560},
)
solution = symalloc.solve(problem)
print(solution)
print(plants.assign(output=solution.y.round(1)))
