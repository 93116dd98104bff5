"""Split a budget over regions and channels, and see what a larger one would buy. Amounts are in thousands."""

import numpy as np
import pandas

import symalloc

campaigns = pandas.DataFrame(
    [
        ("north", "search", 420, 60, 1.0),
        ("north", "video", 650, 210, 0.8),
        ("south", "search", 300, 45, 1.0),
        ("south", "video", 380, 190, 0.7),
        ("west", "search", 150, 50, 0.9),
        ("west", "print", 90, 120, 1.0),
    ],
    columns=["region", "channel", "ceiling", "half", "shape"],
)
# Each campaign's ceiling and half-way spend are uncertain: 500 draws stand for a fitted model's posterior.
rng = np.random.default_rng(0)
for column in ("ceiling", "half"):
    campaigns[column] = [value * rng.lognormal(0, 0.2, 500) for value in campaigns[column]]

problem = symalloc.Problem(
    eta="mean(ceiling * y**shape / (half**shape + y**shape)) - y",  # the expected Hill response, less the spend
    mu="handling * x**2",
    users=campaigns,
    by="region",
    classes={"region": ["north", "south", "west"], "handling": [2e-4, 3e-4, 1e-3], "lower": [0, 0, 30]},
    capacity=250,
)
solver = symalloc.compile(problem)
solution = solver.solve()
print(solution)
print(campaigns[["region", "channel"]].assign(spend=solution.y.round(1)))
print("Profit from one more unit of each floor:", solution.gradient("lower", "classes").round(3))
print(solver.sweep(np.arange(0, 501, 100)))
