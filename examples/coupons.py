"""Each customer gets at most one of four coupons, under two budgets. A class that picks one of its rows is a menu."""

import numpy as np
import pandas as pd
from scipy.special import expit

import symalloc

rng, count = np.random.default_rng(0), 2000
customers = pd.DataFrame(
    {
        "customer": np.arange(count),
        "habit": rng.normal(-2, 0.7, count),  # the log-odds of buying without a coupon
        "response": rng.gamma(2, 0.03, count),  # what each dollar off adds to them
        "margin": rng.lognormal(3.5, 0.5, count),
    }
)
offers = customers.merge(pd.DataFrame({"face": [2, 5, 10, 20]}), how="cross")  # a row for each choice
offers["chance"] = expit(offers.habit + offers.response * offers.face)
offers["gain"] = offers.margin * (offers.chance - expit(offers.habit))
problem = symalloc.Problem(
    users=offers,
    classes={"customer": customers.customer, "upper": 1},  # at most one offer each
    by="customer",
    eta="gain*y",
    upper=1,
    integer=True,
    phi={"redeemed": "chance*face*y", "postage": "0.4*y"},
    capacity={"redeemed": 1000, "postage": 160},  # dollars
)
solution = symalloc.solve(problem, tol=1e-5)
print(solution)
sent = offers[solution.y == 1]
print(sent.groupby("face").gain.agg(coupons="size", gain="sum").round().to_string())
print(f"{len(sent)} of {count} customers get a coupon.")
