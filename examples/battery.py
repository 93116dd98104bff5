"""A home battery shifts a day's solar power and cheap night power to the evening, and loses some on the way."""

import numpy as np
import pandas as pd

import symalloc

hour = np.arange(24)
hours = pd.DataFrame(
    {
        "hour": hour,
        "price": np.select([hour < 6, (17 <= hour) & (hour < 21)], [0.12, 0.42], 0.27),  # dollars for each kWh bought
        "load": 0.5 + 1.8 * np.exp(-(((hour - 19) / 2.5) ** 2)) + 0.8 * np.exp(-(((hour - 7.5) / 1.5) ** 2)),
        "solar": 2.2 * np.clip(np.sin((hour - 7) * np.pi / 11), 0, None),
    }
)
# Each hour has two flows, in kWh at the meter. Each loses 5% between the meter and the cells.
charging = pd.DataFrame({"hour": hour, "lower": 0, "upper": 3, "stored": 0.95})
discharging = pd.DataFrame({"hour": hour, "lower": -3, "upper": 0, "stored": 1 / 0.95})
problem = symalloc.Problem(
    users=pd.concat([charging, discharging], ignore_index=True),
    classes=hours,
    by="hour",
    cost="0.002*y**2",  # wear
    mu="Max(price*(load - solar + x), 0.05*(load - solar + x))",  # the bill: what is sold earns only 5 cents
    limits={
        "charge": symalloc.Limit("stored*y", along="hour", lower=-2, upper=8),  # it holds 10 kWh, and starts with 2
        "by midnight": symalloc.Limit("stored*y", lower=0),
    },
)
solver = symalloc.compile(problem)
solution = solver.solve()
print(solution)
print(hours.assign(battery=solution.x, charge=2 + solution.limits["charge"].used).round(2).to_string(index=False))
print(f"The battery saves ${solver.evaluate(np.zeros(48)).objective - solution.objective:.2f} a day.")
