"""Seeded problems at the edges of float64. Each is feasible and bounded by construction.

A model draws formulas in a standard variable u. Its data stretches, shifts and weighs them, by 1e-12 to 1e12.
"""

import math
from typing import NamedTuple

import numpy as np
from stress_judge import value_of

INF = math.inf
# Each fee is concave for u from the first number to the second.
FEES = {
    "u": (-INF, INF),
    "u - u**2/2": (-INF, INF),
    "u - 1e-9*u**2": (-INF, INF),
    "-u**4": (-INF, INF),
    "-u**40": (-INF, INF),
    "-cosh(u)": (-INF, INF),
    "-sqrt(1 + u**2)": (-INF, INF),
    "1 - exp(-u)": (-INF, INF),
    "u - 2*log(1 + exp(u))": (-INF, INF),
    "-log(1 + exp(-30*u))": (-INF, INF),
    "-log(exp(u) + exp(-2*u))": (-INF, INF),
    "Min(u, 1)": (-INF, INF),
    "Min(2*u, u + 1, u/2 + 3)": (-INF, INF),
    "-Abs(u - 1) - u**2/9": (-INF, INF),
    "Piecewise((u - u**2/4, u < 2), (1, True))": (-INF, INF),
    "-Abs(u)**1.5": (-INF, INF),
    "log(1 + u)": (0, INF),
    "log(u)": (0, INF),
    "sqrt(u)": (0, INF),
    "u**0.37": (0, INF),
    "-1/u": (0, INF),
    "-u**(-11)": (0, INF),
    "u/(1 + u)": (0, INF),
    "1e6 - 1e12/(1e6 + u)": (0, INF),
    "sqrt(1e8 + u) - 1e4": (0, INF),
    "tanh(u)": (0, INF),
    "atan(u)": (0, INF),
    "erf(u)": (0, INF),
    "1/(1 + exp(-u))": (0, INF),
    "-u*log(u)": (0, INF),
    "u*log(1 + 1/u)": (0, INF),
    "u*(1 - exp(-1/u))": (0, INF),
    "-u**u": (0, INF),
    "log(1 + u) + sqrt(u) - u**2/9": (0, INF),
    "Min(sqrt(u), 1 + u/5)": (0, INF),
    "3*u - 1/(2 - u)": (-INF, 2),
    "sqrt(4 - u**2)": (-2, 2),
}
# Each of these only looks concave: it curves the wrong way, or jumps, somewhere from 0 to 4.
IMPOSTORS = (
    "log(1 + u) - Piecewise((0, u <= 0), (1 + u/9, True))",
    "-Min(2*u, 1 + u)",
    "Min(u, 2) + 1e-6*Heaviside(u - 1)",
    "Max(u, 1.000001*u - 1e-6) - Max(0, u - 3)",
    "1/(1 + exp(0.01 - u))",
    "-u**2 + 1e-5*sin(1000*u)",
    "log(1 + u) + 1e-3*exp(-1e6*(u - 2)**2)",
    "u**1.0001",
    "sqrt(Abs(u - 1))",
)
# Costs and uses are convex for all u, but for those in HALF_LINE.
COSTS = ("0", "0", "u", "u", "u**2", "exp(u)", "u**40", "Abs(u - 1)", "Max(0, u - 1)**2", "log(1 + exp(10*u))/5")
USES = ("u", "u", "u", "u + Max(0, u - 2)", "exp(u/3)", "u + sqrt(1 + u**2)/2")
HALF_LINE = ("u*log(u)", "u**u", "u**1.5")
CURVED_KINKS = ("-Abs(u)**1.5", "Min(sqrt(u), 1 + u/5)")  # a sum of these is refused
SCALES = (1e-12, 1e-9, 1e-6, 1e-3, 1, 1, 1, 1e3, 1e6, 1e9, 1e12)


class Model(NamedTuple):
    fees: tuple[str, ...]
    cost: str
    use: str
    sense: str
    users: int
    classes: int
    literal: bool  # whether the numbers are written into the text, or kept in columns
    impostor: bool
    own_use: bool = False  # whether phi is in y
    as_cost: bool = False
    at_least: bool = False
    vectors: str = ""  # "sum", "mean" or "interp", where the fees come from array columns


def random_model(rng):
    impostor = rng.random() < 0.08
    fees = tuple(str(text) for text in rng.choice(list(FEES), rng.choice([1, 1, 1, 2, 3])))
    fees = (str(rng.choice(IMPOSTORS)),) if impostor else ("u",) if rng.random() < 0.1 else fees
    equal, users = rng.random() < 0.35, int(rng.choice([1, 2, 3, 3, 5, 8]))
    cost, use = str(rng.choice(COSTS + HALF_LINE)), "u" if equal else str(rng.choice(USES))
    literal = rng.random() < 0.15
    return Model(
        fees, cost, use, "==" if equal else "<=", users, int(rng.integers(1, min(users, 3) + 1)), literal, impostor
    )


def in_other_terms(rng, model):
    """The same formulas, stated in some of the ways that users have."""
    stretchable = not model.literal and all(
        FEES.get(fee, (0, 0))[1] == INF and fee not in CURVED_KINKS for fee in model.fees
    )
    return model._replace(
        own_use=rng.random() < 0.7,
        as_cost=rng.random() < 0.5,
        at_least=model.sense == "<=" and rng.random() < 0.4,
        vectors=str(rng.choice(["", "", "sum", "mean", "interp"])) if stretchable else "",
    )


def _written(formula, variable, weight, unit, shift):
    """The formula in the variable, with three numbers or names."""
    inner = f"({variable}/{unit})" if shift in ("0.0", "") else f"(({variable} - {shift})/{unit})"
    return f"{weight}*({formula.replace('True', 'T').replace('u', inner).replace('T', 'True')})"


def _users(rng, model, unit, money):
    count, tied = model.users, rng.random() < 0.3
    formulas = [model.fees[k % len(model.fees)] for k in range(count)]
    spread = 1.0 if rng.random() < 0.8 else 10.0 ** rng.integers(-4, 5, count)
    w = money * spread * (rng.choice([1.0, 2.0], count) if tied else rng.uniform(0.5, 4, count))
    k = unit * (np.ones(count) if tied else rng.uniform(0.5, 2, count))
    d = k * rng.choice([0, 0, 0, 0, 1, 30, 2000, 1e6])
    lower, upper, inside = np.empty((3, count))
    level = rng.choice([1e-9, 1e-3, 0.3, 1, 1, 1, 1, 3, 30, 1000])
    for j, formula in enumerate(formulas):
        least, most = FEES.get(formula, (0, INF))
        low = max(least, rng.choice([0, 0, 0, 0, 0.5, -1, -1e13, -1e20]))
        high = min(most, max(low, 0) + rng.choice([4, 4, 10, 1e3, 1e13, 1e20, INF, INF]))
        if model.cost in HALF_LINE or model.impostor or "exp(-u)" in formula:
            low = 0.0 if model.impostor else max(low, 0.0)
        elif formula in ("u - u**2/2", "-u**4", "-cosh(u)") and rng.random() < 0.2:
            low = -INF
        reach = min(
            max(level, 1e-6 * d[j] / k[j] * (level < 1e-6)), 3 if formula in ("-u**40", "-cosh(u)", "-u**u") else INF
        )
        start = max(low, 0)
        point = start + min(reach, 0.9 * (high - start)) * rng.uniform(0.2, 1)
        lower[j], upper[j], inside[j] = d[j] + k[j] * np.array([low, high, point])
    codes = np.append(np.arange(model.classes), rng.integers(0, model.classes, count - model.classes))
    return formulas, {"class": codes, "w": w, "k": k, "d": d, "lower": lower, "upper": upper}, inside


def _as_draws(rng, problem, kind):
    """Each fee at a few scales. The judge gets them written out."""
    users, texts = problem["users"], problem["eta"]
    scales = [k * rng.uniform(1, 1.3, rng.integers(1, 5)) for k in users["k"]]
    stated = {"eta": [f"{kind}({text.replace('/k', '/ks')})" for text in texts], "users": users | {"ks": scales}}
    sums = [
        " + ".join(text.replace("/k", f"/{k!r}") for k in own.tolist()) for text, own in zip(texts, scales, strict=True)
    ]
    return stated, {
        "eta": [f"({text})/{len(own) if kind == 'mean' else 1}" for text, own in zip(sums, scales, strict=True)]
    }


def _as_points(rng, problem, inside):
    """Concave lines through points on both sides of a feasible amount."""
    users, points, values, texts = dict(problem["users"]), [], [], []
    for w, k, at, low in zip(users["w"], users["k"], inside, users["lower"], strict=True):
        count = rng.integers(2, 7)
        points.append(max(low, at - k * rng.uniform(0, 1)) + k * np.append(0, rng.uniform(1, 2, count - 1).cumsum()))
        slopes = w / k * (2 - rng.choice([0.25, 0.5, 1], count - 1).cumsum())
        values.append(np.append(0, (slopes * np.diff(points[-1])).cumsum()))
        texts.append(f"interp(y, {points[-1].tolist()}, {values[-1].tolist()})")
    stated = {"eta": ["interp(y, points, values)"] * len(points), "users": users | {"points": points, "values": values}}
    bounds = {"lower": np.array([p[0] for p in points]), "upper": np.minimum(users["upper"], [p[-1] for p in points])}
    return stated, {"eta": texts, "users": users | bounds}


def random_problem(rng, model):
    """The keyword arguments of Problem; and of the same problem with a plain `eta` and "<=" or "==", for the judge."""
    unit, money, size = (float(scale) for scale in rng.choice(SCALES, 3))
    formulas, users, inside = _users(rng, model, unit, money)
    count = model.classes
    x, shift = (np.bincount(users["class"], values, count) for values in (inside, users["d"]))
    span = np.maximum(unit * rng.uniform(0.5, 2, count), (x - shift) / 3)
    if rng.random() < 0.3:
        span = np.full(count, span.max())
    classes = {
        "c": money * rng.choice([1e-7, 0.1, 0.5, 1, 1], count),
        "e": size * rng.choice([1.0, 1.0, 2.0, 0.3], count),
        "s": span,
        "t": shift * (model.cost not in HALF_LINE),
        "lower": np.where(rng.random(count) < 0.1, x - 0.1 * (x - shift), -INF),
        "upper": np.where(rng.random(count) < 0.2, x + 0.1 * (x - shift), INF),
    }
    if model.cost in HALF_LINE:
        classes["s"] = np.maximum(span, x / 3)

    def texts(forms, variable, table, names):
        if not model.literal:
            return [_written(form, variable, *names) for form in forms]
        return [_written(form, variable, *(repr(float(table[n][k])) for n in names)) for k, form in enumerate(forms)]

    problem = {
        "eta": texts(formulas, "y", users, "wkd"),
        "mu": texts([model.cost] * count, "x", classes, "cst"),
        "phi": texts([model.use] * count, "x", classes, "est"),
        "users": users,
        "classes": classes,
        "sense": model.sense,
    }
    table, amounts = classes, [{"x": total} for total in x]
    if model.own_use:
        users |= {
            "e": size * rng.choice([1.0, 1.0, 2.0, 0.3, 0.7], model.users),
            "h": np.maximum(users["k"], (inside - users["d"]) / 3),
        }
        table, amounts, problem["phi"] = (
            users,
            [{"y": y} for y in inside],
            texts([model.use] * model.users, "y", users, "ehd"),
        )
        if rng.random() < 0.4:
            classes["lower"], classes["upper"] = np.full(count, -INF), np.full(count, INF)
    rows = [{name: float(column[k]) for name, column in table.items()} for k in range(len(amounts))]
    problem["capacity"] = float(
        sum(value_of(*own[:2], **own[2]) for own in zip(problem["phi"], rows, amounts, strict=True))
    )
    stated, plain = {}, {}
    if model.vectors:
        stated, plain = (
            _as_points(rng, problem, inside) if model.vectors == "interp" else _as_draws(rng, problem, model.vectors)
        )
    stated = problem | stated
    if model.as_cost:
        stated["cost"] = [f"-({text})" for text in stated.pop("eta")]
    if model.at_least:
        stated |= {"phi": [f"-({text})" for text in stated["phi"]], "capacity": -stated["capacity"], "sense": ">="}
    return stated, problem | plain
