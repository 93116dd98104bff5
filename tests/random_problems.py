"""Random mixed problems, and CVXPY as an independent solver for them.

Coefficients come from a few round values, so ties, pinned rows and degenerate rows are common.
"""

import numpy as np

# Each formula as text, with its CVXPY form. All are valid for a, b >= 0 on y >= 0.
FEES = {
    "(a - 1)*y": lambda cp, y, a, b: (a - 1) * y,
    "a*y - b*y**2/2": lambda cp, y, a, b: a * y - b * cp.square(y) / 2,
    "a*log(1 + b*y)": lambda cp, y, a, b: a * cp.log(1 + b * y),
    "a*sqrt(y) - b*y": lambda cp, y, a, b: a * cp.sqrt(y) - b * y,
    "a*(1 - exp(-b*y))": lambda cp, y, a, b: a * (1 - cp.exp(-b * y)),
    "a*Min(y, b) - y/2": lambda cp, y, a, b: a * cp.minimum(y, b) - y / 2,
    "-a*Abs(y - b)**3": lambda cp, y, a, b: -a * cp.power(cp.abs(y - b), 3),
    "b*y - a*y*log(y)": lambda cp, y, a, b: b * y + a * cp.entr(y),
    "a*log(1 + y) + b*sqrt(y) - y**2/9": lambda cp, y, a, b: a * cp.log(1 + y) + b * cp.sqrt(y) - cp.square(y) / 9,
}
COSTS = {
    "c*x": lambda cp, x, c: c * x,
    "c*x**2/4": lambda cp, x, c: c * cp.square(x) / 4,
    "c*exp(x/4)": lambda cp, x, c: c * cp.exp(x / 4),
    "c*Abs(x - 2)": lambda cp, x, c: c * cp.abs(x - 2),
    "c*Max(0, x - 1)**2": lambda cp, x, c: c * cp.square(cp.pos(x - 1)),
}
USES = {
    "e*x": lambda cp, x, e: e * x,
    "(e - 1)*x": lambda cp, x, e: (e - 1) * x,
    "e*(x - 2)**2": lambda cp, x, e: e * cp.square(x - 2),
    "e*exp(-x/2)": lambda cp, x, e: e * cp.exp(-x / 2),
    "Max(e*x, 2*e*x - 3)": lambda cp, x, e: cp.maximum(e * x, 2 * e * x - 3),
}
# How many of the fees, costs and uses each kind of model draws on.
KINDS = {"linear": (1, 1, 2), "affine fees": (1, 5, 5), "quadratic": (2, 2, 3), "mixed": (9, 5, 5)}


def random_model(rng, kind):
    """The expressions and the sense, for seven users in four classes."""
    fees, costs, uses = KINDS[kind]
    equal = rng.random() < 0.35

    def some(table, count, rows):
        return [str(text) for text in rng.choice(rng.choice(list(table)[:count], rng.integers(1, 4)), rows)]

    return {
        "eta": some(FEES, fees, 7),
        "mu": some(COSTS, costs, 4),
        "phi": some(USES, 2 if equal else uses, 4),
        "sense": "==" if equal else "<=",
    }


def random_data(rng, model, endless=True):
    def values(count):
        return rng.choice([0, 0.5, 1, 1, 2, 3], count) if rng.random() < 0.7 else rng.uniform(0, 3, count)

    lower = rng.choice([0, 0, 0, 0.5, 1], 7)
    if set(model["eta"]) <= set(list(FEES)[:2]) and rng.random() < 0.4:
        lower = lower - rng.choice([0, 1, 2], 7)
    upper = lower + rng.choice([0, 1, 1, 2, 4, np.inf if endless else 9], 7)
    if endless and lower.min() < 0 and rng.random() < 0.3:
        lower[rng.integers(7)] = -np.inf
    users = {"class": rng.integers(0, 4, 7), "a": values(7), "b": values(7), "lower": lower, "upper": upper}
    floor = np.where(rng.random(4) < 0.1, rng.choice([0, 1, 2], 4), -np.inf)
    ceiling = np.where(rng.random(4) < 0.35, np.maximum(floor, 0) + rng.choice([1, 2, 3, 5], 4), np.inf)
    classes = {"c": values(4) / 2, "e": values(4), "lower": floor, "upper": ceiling}
    if len(model["phi"]) == 7:
        users["e"] = values(7)
    return {"users": users, "classes": classes, "capacity": float(rng.choice([1, 2, 3, 4, 6, 10, rng.uniform(0, 12)]))}


def with_own_uses(rng, model):
    """A use in y for each user, in place of one for each class."""
    return model | {
        "phi": [
            str(text).replace("*x", "*y").replace("(x", "(y").replace("-x", "-y")
            for text in rng.choice(model["phi"], 7)
        ]
    }


def solve_with_cvxpy(model, data):
    """CVXPY's status and objective."""
    import cvxpy as cp

    users, classes = data["users"], data["classes"]
    y = cp.Variable(7)
    x = (users["class"] == np.arange(4)[:, None]) @ y
    fee = sum(FEES[text](cp, y[j], users["a"][j], users["b"][j]) for j, text in enumerate(model["eta"]))
    cost = sum(COSTS[text](cp, x[i], classes["c"][i]) for i, text in enumerate(model["mu"]))
    amounts, weights = (y, users["e"]) if len(model["phi"]) == 7 else (x, classes["e"])
    use = sum(USES[text.replace("y", "x")](cp, amounts[k], weights[k]) for k, text in enumerate(model["phi"]))
    constraints = [use == data["capacity"] if model["sense"] == "==" else use <= data["capacity"]]
    for amount, table in ((y, users), (x, classes)):
        constraints += [amount[k] >= bound for k, bound in enumerate(table["lower"]) if bound > -np.inf]
        constraints += [amount[k] <= bound for k, bound in enumerate(table["upper"]) if bound < np.inf]
    problem = cp.Problem(cp.Maximize(fee - cost), constraints)
    try:
        with np.errstate(all="ignore"):
            problem.solve(cp.CLARABEL)
    except cp.SolverError:
        return "failed", None
    if problem.status != "optimal":
        return problem.status, None
    y.value = np.clip(y.value, users["lower"], users["upper"])  # under a root, a breach of 1e-9 is worth 1e-4
    return problem.status, problem.objective.value
