"""Small problems with whole amounts or nonconvex functions, and a judge that tries every point of a grid.

For whole amounts the grid holds every allocation. Otherwise its best is a floor that the answer must reach.
`python tests/enumeration.py FIRST LAST` runs a range of seeds.
"""

import sys
import warnings

import numpy as np

import symalloc

CONCAVE = [
    "w*log(1 + y*k)",
    "w*y",
    "-w*(y - 2*k)**2",
    "w*Min(y, 1.7*k)",
    "w*sqrt(y)",
    "-w/(y + k)",
    "w*(1 - exp(-k*y))",
]
CONCAVE += ["w*log(y + k) - Abs(y - 2)", "y*log(1 + w/(y + 1))", "w*log(y)"]
NONCONVEX = [
    "w*y**3/(k**3 + y**3)",
    "w*y**(k/2 + 0.3)/(1 + y**(k/2 + 0.3))",
    "w/(1 + exp(4*(k + 1 - y)))",
    "w*y - y**2/4 - Abs(2*sin(k*(y - 0.5)))",
    "w*y**2 - k*y",
    "w*sin(k*y)*y",
    "Piecewise((0, y <= 0), (w*sqrt(y) - k, True))",
    "Piecewise((0, y <= 0), (-oo, y < k), (w*log(1 + y) - 1, True))",
    "Piecewise((w*y, y < k), (w*y + 1, y <= 2*k), (y, True))",
    "Max(w*y - 3*k, sqrt(y))",
    "w*y - 2*ceiling(y/k)",
    "Max(sin(3*y), w*cos(k*y)/2)",
    "w*exp(-(4*(y - k))**2) + y/5",
]
COSTS = ["0", "0", "q*x", "q*x**2/2", "q*Max(x - 2.5, 0)", "q*exp(x/4)"]
USES = {
    "<=": ["x", "x", "o*x", "x**2*o/5", "c*y", "c*y", "c*y**2/3", "c/(1 + y)", "Abs(y - c)"],
    "==": ["x", "x", "o*x", "c*y"],
    ">=": ["x", "c*y", "c*sqrt(y)", "o*log(1 + x)"],
}
ODD_USES = ["c*y**2/(2 + y**2)", "Piecewise((0, y <= 0), (c + y, True))", "c*sqrt(y)", "y + sin(c*y)"]
NAMES = {name: getattr(np, name) for name in ("log", "exp", "sqrt", "sin", "cos")}
NAMES |= {"Abs": np.abs, "Min": np.minimum, "Max": np.maximum, "ceiling": np.ceil, "oo": np.inf}
NAMES["Piecewise"] = lambda *pairs: np.select([c for _, c in pairs[:-1]], [v for v, _ in pairs[:-1]], pairs[-1][0])


def drawn(seed):
    """The arguments of a problem, its method, and each user's grid."""
    rng = np.random.default_rng(seed)
    kind = ["plain", "weighted", "whole, nonconvex", "nonconvex", "nonconvex", "mixed"][seed % 6]
    n, m = rng.integers(1, 6 if seed % 6 < 3 else 5), rng.choice([1, 1, 2, 3])
    sense, method = (
        rng.choice(list(USES)).item(),
        "BB" if "any" in kind or kind == "mixed" and seed % 4 == 1 else "auto",
    )

    def numbers(count, *choices):  # few values make ties and twins
        return rng.choice(choices, count) if rng.random() < 0.5 else rng.uniform(choices[0], choices[-1], count)

    lower = rng.choice([0, 0, 0, 1, 0.5], n)
    users = {"class": rng.integers(0, m, n), "w": numbers(n, 1, 2, 4), "k": numbers(n, 0.5, 1, 2)}
    users |= {
        "c": rng.integers(1, 5, n) / rng.choice([1, 2, 10]),
        "lower": lower,
        "upper": lower + rng.choice([1, 4, 5.5], n),
    }
    if rng.random() < 0.25:
        users = {name: np.full(n, cells[0]) for name, cells in users.items()}
    classes = {"q": numbers(m, 0.1, 0.5), "o": rng.choice([1, 1.5, 2], m)}
    if rng.random() < 0.3:
        counts = np.bincount(users["class"], minlength=m)
        classes |= {"lower": counts * rng.choice([0, 1.25], m), "upper": counts * rng.choice([1.25, 2.5, 9], m)}
    whole = rng.random(n) < 0.5 if kind == "mixed" else np.full(n, kind != "nonconvex")
    uses = USES[sense] + ODD_USES * (method == "BB" and sense != "==")
    fee = rng.choice(NONCONVEX if method == "BB" else CONCAVE).item()
    problem = {"eta": fee} if rng.random() < 0.7 else {"cost": f"-({fee})"}
    problem |= {"mu": rng.choice(COSTS).item(), "phi": "x" if kind == "plain" else rng.choice(uses).item()}
    problem |= {"users": users | {"whole": whole}, "classes": classes, "sense": sense}
    step = [1 / 256, 1 / 64, 1 / 8, 1 / 4, 1 / 2][n - 1]
    grids = [
        np.arange(np.ceil(low), high + 0.01) if own else np.arange(low, high + step / 2, step)
        for low, high, own in zip(users["lower"], users["upper"], whole, strict=True)
    ]
    used = judged(problem, np.array([[rng.choice(grid) for grid in grids]]))[1][0]
    problem["capacity"] = used + rng.choice([0, 0, 0, 0.3, -0.7])
    return problem | {"integer": "whole" if kind == "mixed" else kind != "nonconvex"}, method, grids


def judged(problem, y):
    """For each line of `y`: the fees less the costs, the use, and by how much a class's bounds are missed."""
    users, classes = problem["users"], problem["classes"]
    x = y @ (users["class"][:, None] == np.arange(len(classes["q"])))

    def total(text):
        names = {**classes, "x": x} if "y" not in text else {**users, "y": y}
        return (eval(text, NAMES, names) + 0 * names.get("x", y)).sum(axis=1)

    with np.errstate(all="ignore"):
        fee = total(problem["eta"]) if "eta" in problem else -total(problem["cost"])
        missed = np.maximum(classes.get("lower", -np.inf) - x, x - classes.get("upper", np.inf)).max(axis=1)
        return fee - total(problem["mu"]), total(problem["phi"]), missed


def worth(problem, y, slack):
    value, used, missed = judged(problem, y)
    over = {"<=": 1, ">=": -1, "==": np.sign(used - problem["capacity"])}[problem["sense"]] * (
        used - problem["capacity"]
    )
    return np.where((over <= slack) & (missed <= slack), value, -np.inf)


def check(seed, backend="numpy"):
    problem, method, grids = drawn(seed)
    best = worth(problem, np.stack(np.meshgrid(*grids), axis=-1).reshape(-1, len(grids)), 1e-13).max()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", symalloc.DataWarning)
            solution = symalloc.solve(symalloc.Problem(**problem), method=method, backend=backend, time_limit=20)
    except symalloc.InfeasibleError:
        assert best == -np.inf
        return
    y, users, objective = solution.y, problem["users"], solution.objective * (1 if "eta" in problem else -1)
    assert solution.certified and ((y >= users["lower"]) & (y <= users["upper"])).all()
    assert (y == np.rint(y))[users["whole"]].all()
    assert abs(worth(problem, y[None], 1e-8)[0] - objective) <= 1e-11 * (1 + abs(objective))
    assert best <= objective + solution.gap + 1e-13 * (1 + abs(best)) and solution.gap <= 2e-7
    return solution


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        try:
            check(seed)
        except Exception as error:
            problem = {key: value for key, value in drawn(seed)[0].items() if not isinstance(value, dict)}
            print(seed, repr(error)[:150], problem, flush=True)
