"""Cars share three fuses. Each charger is off, or takes 6 to 16 whole amps on every phase that it is wired to."""

import pandas as pd

import symalloc

cars = pd.DataFrame(
    {
        "car": ["van", "taxi", "saloon", "hybrid", "runabout", "visitor"],
        "urgency": [3.0, 2.5, 1.5, 0.6, 1.2, 0.8],
        "L1": [1, 1, 1, 0, 0, 1],
        "L2": [1, 1, 0, 1, 0, 1],
        "L3": [1, 0, 0, 0, 1, 1],
    }
)
fuses = {"L1": 25, "L2": 25, "L3": 16}  # amps that the building leaves on each phase
problem = symalloc.Problem(
    users=cars,
    eta="Piecewise((0, y <= 0), (-oo, y < 6), (urgency*log(1 + (L1 + L2 + L3)*y), True))",  # -oo forbids 1 to 5 amps
    upper=16,
    integer=True,
    phi={phase: f"{phase}*y" for phase in fuses},
    capacity=fuses,
)
solution = symalloc.solve(problem, method="BB")
print(solution)
print(cars.assign(amps=solution.y.astype(int)).to_string(index=False))
print(f"{(solution.y > 0).sum()} of {len(cars)} cars charge.")
