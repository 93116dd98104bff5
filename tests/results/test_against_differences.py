"""Gradients and marginal allocations of generated problems, against differences of re-solves.

The data are round numbers, so that rows land on bounds and kinks. To try a range of seeds, run this in tests/:

    python -m results.test_against_differences 0 3000
"""

import collections
import re
import warnings

import numpy as np
import pytest
from differences import (
    JUMP,
    TOLERANCE,
    by_name,
    check_marginal_allocation,
    lies_between,
    print_tally,
    slopes_along,
    solution_or_none,
)

import symalloc

SEEDS_OF_A_MODEL = 20  # consecutive seeds share their formulas, which are then compiled once
COLUMNS_TRIED = 4

FEES = [
    "w*log(1 + y)",
    "w*y - (y - d)**2/2",
    "w*y",
    "w*Min(y, d) + v*y",
    "w*Min(y, d) + v*log(1 + y)",
    "v*y - w*Abs(y - d)",
    "w*y - Max(0, y - d)**2",
    "Piecewise((w*y, y < d), (w*d + v*(y - d) - (y - d)**2/4, True))",
    "Min(w*y, d + v*y) - k*y**2/8",
    "w*interp(y, knots, heights) + v*y",
    "w*mean(Min(y, demands)) + v*y",
]
NONCONVEX_FEES = [
    "w*floor(y/q) - v*y",
    "w*y - v*ceiling(y/q)",
    "Piecewise((0, y < d), (w + v*log(1 + y), True))",
    "Piecewise((w*y, y <= d), (v*y, True))",
    "Piecewise((0, y <= 0), (-oo, y < q), (w*log(1 + y) - v, True))",
    "w*y**2/(d + y**2)",
    "w*Max(y - d, 0) + v*log(1 + y)",
    "w*mean(Piecewise((1, y >= demands), (0, True))) - v*y**2/4",
]
CLASS_COSTS = ["0", "h*x", "h*x**2/4", "h*Max(0, x - z)", "h*Abs(x - z) + k*x**2/8", "h*Max(0, x - z)**2"]
USES_IN_X = ["x", "e*x", "x + e*Max(0, x - z)", "e*x + x**2/8"]
USES_IN_Y = ["y", "c*y", "c*y + Max(0, y - d)", "c*y + y**2/8"]
BOUNDS = [{}, {}, {}, {"upper": np.inf}, {"upper": "2*d"}, {"upper": "Min(top, k + d)", "lower": "d/4"}]
KINDS = ["use in x", "use in y", "several", "nonconvex", "use in x", "use in y", "nonconvex", "single users", "whole"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def drawn_use(rng, uses):
    """A use, and a sense that suits it."""
    sense = pick(rng, ["<=", "<=", "==", ">="])
    return pick(rng, uses if sense == "<=" else uses[:2]), sense


def drawn_model(number):
    """The kind of a model, and its formulas."""
    rng = np.random.default_rng([1, number])
    kind = KINDS[number % len(KINDS)]
    fee = pick(rng, NONCONVEX_FEES if kind == "nonconvex" else FEES)
    model = {"eta": fee} if rng.random() < 0.7 else {"cost": f"-({fee})"}
    model |= {"mu": pick(rng, CLASS_COSTS), **pick(rng, BOUNDS)}
    if kind == "several":
        uses = [("c*y", pick(rng, ["<=", "=="])), drawn_use(rng, USES_IN_X), ("b*y + y**2/8", "<="), ("b*y", ">=")]
        chosen = {name: uses[k] for name, k in zip("ABC", rng.permutation(4)[: rng.integers(2, 4)], strict=False)}
        model["phi"] = {name: use for name, (use, _) in chosen.items()}
        model["sense"] = {name: sense for name, (_, sense) in chosen.items()}
    elif kind == "whole":
        model |= {"integer": pick(rng, [True, True, "whole"]), "phi": pick(rng, ["x", "x", "c*y"])}
    else:
        in_y = kind == "use in y" or (kind == "nonconvex" and rng.random() < 0.5)
        model["phi"], model["sense"] = drawn_use(rng, USES_IN_Y if in_y else USES_IN_X)
    if model.get("upper") == np.inf and (kind == "several" or model.get("sense") == ">="):
        del model["upper"]  # nothing else need bound these amounts
    return kind, model


def has_rule_for_ties(kind, model):
    """Whether the interface says which of several optimal allocations is returned."""
    return kind in ("use in x", "single users") or (kind == "use in y" and model["phi"] == "y")


def drawn(seed):
    """The kind of a problem, and the arguments of `Problem`."""
    kind, model = drawn_model(seed // SEEDS_OF_A_MODEL)
    rng = np.random.default_rng([2, seed])
    count = 200 + seed % 9 if kind == "single users" else rng.integers(2, 7)
    classes = count if kind == "single users" else rng.integers(1, min(count, 3) + 1)
    codes = rng.permutation(np.arange(count) % classes)
    grain = 1.0 if kind == "whole" else pick(rng, [0.5, 0.1, 0.3])  # only the first is exact in binary

    def multiples(least, most, size=None, unit=grain):
        return unit * rng.integers(least, most + 1, size)

    has_domain = "log" in str(model) or "interp" in str(model)
    lowest = -1 if not has_domain and kind in ("use in x", "use in y") and "lower" not in model else 0
    lower = multiples(lowest, 2, count) * (rng.random(count) < 0.4)
    room = multiples(2, 8, count) * (rng.random(count) < 0.9)  # some rows are pinned
    users = {
        "w": multiples(2, 5, count, 1.0),
        "v": multiples(1, 3, count, 0.5),
        "c": multiples(1, 3, count, 1.0),
        "b": multiples(1, 4, count, 0.5),
        "d": multiples(1, 5, count),
        "q": multiples(1, 3, count),
        "whole": rng.random(count) < 0.6,
        "top": multiples(3, 8, count),
        "demands": np.cumsum(multiples(1, 3, (count, 3)), axis=1),
        "knots": np.cumsum(multiples(2, 3, (count, 3)), axis=1) - 3 * grain,
        "heights": np.cumsum(np.tile([0.0, 6 * grain, grain], (count, 1)), axis=1),
    }
    by_class = {"h": multiples(1, 4, classes, 0.5), "e": multiples(1, 2, classes, 1.0)}
    by_class["z"] = multiples(1, 4 * count // classes, classes)
    if not has_rule_for_ties(kind, model):
        users["w"] += rng.uniform(0, 0.3, count)
        users["v"] += rng.uniform(0, 0.1, count)

    text = str(model)
    tables = {"users": users, "classes": by_class, "parameters": {"k": multiples(1, 3)}}
    tables = {
        title: {name: values for name, values in table.items() if re.search(rf"\b{name}\b", text)}
        for title, table in tables.items()
    }
    tables["users"] |= {side: own for side, own in (("lower", lower), ("upper", lower + room)) if side not in model}
    tables["users"]["class"] = codes
    tables["classes"]["class"] = np.arange(classes)

    # Each capacity is the use of one round allocation, so that most problems are feasible.
    y = lower + grain * np.rint(room / grain * rng.uniform(0.1, 0.9, count))
    if "upper" in model:
        y = np.maximum(users["d"], lower)
    x = np.bincount(codes, y)
    if rng.random() < 0.5:
        tables["classes"] |= {"lower": x - multiples(0, 3, classes), "upper": x + multiples(0, 4, classes)}

    def capacity(use):
        columns = {"x": x, "y": y, "Max": np.maximum, **users, **by_class}
        return round(float(np.sum(eval(use, columns))), 9)

    uses = model["phi"]
    limits = {name: capacity(use) for name, use in uses.items()} if kind == "several" else capacity(uses)
    return kind, model | tables | {"capacity": limits}


def check_gradients(solver, solution, problem, rng, tally):
    names = [
        (table, name)
        for table in ("users", "classes", "parameters")
        for name in problem[table]
        if name not in ("class", "whole")
    ]
    worst = np.inf if "cost" in problem else -np.inf
    prices = np.append(solution.class_prices, list(by_name(solution.capacity_price).values()))
    for k in rng.permutation(len(names))[:COLUMNS_TRIED]:
        table, name = names[k]
        values = problem[table][name]
        direction = rng.uniform(0.5, 1, np.shape(values)) * rng.choice([-1, 0, 1, 1], np.shape(values))
        gradient = np.sum(np.where(direction != 0, solution.gradient(name, table), 0.0) * direction)
        slopes = slopes_along(solver, solution, worst, table, name, values, direction)
        discrete = solution.method == "BB" or problem.get("integer")
        if discrete and max(map(abs, slopes)) > JUMP:
            tally["gradients at a jump of the objective"] += 1
        elif np.isnan(gradient) and not np.isfinite(prices).all():
            tally["gradients that need a price that is not finite"] += 1
        elif abs(slopes[0] - slopes[1]) <= 2 * TOLERANCE * (1 + abs(gradient)):
            assert lies_between(gradient, slopes), (table, name, direction, gradient, slopes)
            tally["gradients"] += 1
        elif name != "knots":
            assert lies_between(gradient, slopes), (table, name, direction, gradient, slopes)
            tally["gradients at a kink"] += 1
        else:
            # The optimum is convex in one knot and concave in another, so only each knot's own slopes bound its figure.
            for place, own in np.ndenumerate(solution.gradient(name, table)):
                alone = np.zeros(values.shape)
                alone[place] = 1.0
                slopes = slopes_along(solver, solution, worst, table, name, values, alone)
                is_open = solution.method == "BB" and np.isnan(own) and abs(slopes[0] - slopes[1]) > TOLERANCE
                assert is_open or lies_between(own, slopes), (table, name, place, own, slopes)  # NaN only at a kink
            tally["gradients at a kink"] += 1


def check(seed, tally):
    kind, problem = drawn(seed)
    method = "BB" if kind == "nonconvex" else "auto"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", symalloc.DataWarning)  # of ties among whole amounts
        warnings.simplefilter("ignore", symalloc.AccuracyWarning)  # of ties that a step has only just broken
        solver = symalloc.compile(symalloc.Problem(**problem), method=method, backend="numpy")
        try:
            if (solution := solution_or_none(solver)) is not None:
                tally[f"problems: {kind}"] += 1
                check_marginal_allocation(solver, solution, problem, tally)
                check_gradients(solver, solution, problem, np.random.default_rng([3, seed]), tally)
        except symalloc.ConvergenceError:  # which leaves no figure to judge
            tally["solves that did not converge"] += 1


@pytest.mark.parametrize(
    "model", [pytest.param(k, marks=pytest.mark.thorough if k not in (0, 1, 3) else ()) for k in range(150)]
)
def test_derivatives_agree_with_differences(model, request):
    tally = collections.Counter()
    for seed in range(SEEDS_OF_A_MODEL if request.config.getoption("--thorough") else 5):
        check(model * SEEDS_OF_A_MODEL + seed, tally)
    assert tally["gradients"]


@pytest.mark.parametrize("seed", [61, 1567])
def test_re_solves_beside_a_jump_converge(seed):
    tally = collections.Counter()
    check(seed, tally)
    assert tally["gradients"] and not tally["solves that did not converge"]


def in_other_units(problem, amount, money, use):
    """The same problem, with every amount, the objective and every use multiplied by these."""

    def rescaled(formula, factor):
        formula = re.sub(r"\b([xy])\b", rf"(\1/{amount})", formula)
        return f"{factor}*({formula})"

    changed = dict(problem)
    for key in problem.keys() & {"eta", "cost", "mu"}:
        changed[key] = rescaled(problem[key], money)
    for key in problem.keys() & {"lower", "upper"}:
        changed[key] = f"{amount}*({problem[key]})" if isinstance(problem[key], str) else problem[key]
    for table in ("users", "classes"):
        bounds = {side: amount * problem[table][side] for side in ("lower", "upper") if side in problem[table]}
        changed[table] = problem[table] | bounds
    changed["phi"] = rescaled(problem["phi"], use)
    changed["capacity"] = use * problem["capacity"]
    return changed


@pytest.mark.parametrize("model", [pytest.param(k, marks=pytest.mark.thorough if k else ()) for k in range(0, 90, 9)])
@pytest.mark.parametrize("units", [(1e-9, 1e6, 1e9), (1e8, 1e-9, 1e-7)])
def test_units_do_not_change_where_capacity_would_go(model, units):
    amount, _, use = units
    for seed in range(model * SEEDS_OF_A_MODEL, model * SEEDS_OF_A_MODEL + 10):
        problem = drawn(seed)[1]
        plain, scaled = (
            solution_or_none(symalloc.compile(symalloc.Problem(**own), backend="numpy"))
            for own in (problem, in_other_units(problem, *units))
        )
        if plain is not None:
            np.testing.assert_allclose(scaled.marginal_allocation * use / amount, plain.marginal_allocation, atol=1e-6)


if __name__ == "__main__":
    print_tally(check, lambda seed: drawn_model(seed // SEEDS_OF_A_MODEL))
