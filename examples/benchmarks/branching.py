"""Functions that are not convex, beside SCIP; and whole amounts, beside the continuous solve."""

import time

import numpy as np
from forms import medians, resolving

import symalloc

SCIP_SECONDS, SCIP_GAP = 20, 1e-6


def valve_points(count):
    """Generators whose cost ripples as each steam valve opens."""
    rng = np.random.default_rng(count)
    low = rng.uniform(30, 200, count).round()
    high = low + rng.uniform(80, 400, count).round()
    ranges = {"a": (3e-4, 0.01), "b": (6, 12), "e": (100, 300), "f": (0.035, 0.085)}
    users = {name: rng.uniform(*own, count) for name, own in ranges.items()} | {"low": low, "high": high}
    cost, load = "a*y**2 + b*y + Abs(e*sin(f*(y - low)))", (0.45 * low + 0.55 * high).sum()
    return {"cost": cost, "users": users, "lower": "low", "upper": "high", "capacity": load, "sense": "=="}


def s_curves(count):
    rng = np.random.default_rng(count)
    users = {name: rng.uniform(*own, count) for name, own in {"w": (2, 8), "k": (2, 5), "s": (1.5, 4)}.items()}
    return {"eta": "w*y**s/(k**s + y**s)", "users": users, "upper": 10.0, "capacity": 1.5 * count}


def scip(case, gap=SCIP_GAP, groups=()):
    """Its seconds, the objective of its allocation, and its relative gap. `groups` pairs rows with their cap."""
    import pyscipopt

    model, sign, amounts = pyscipopt.Model(), 1 if "cost" in case else -1, []
    code = compile(case.get("cost") or case["eta"], "<case>", "eval")
    for cells in zip(*case["users"].values(), strict=True):
        row = dict(zip(case["users"], map(float, cells), strict=True))
        amounts.append(y := model.addVar(lb=row.get("low", 0), ub=row.get("high", case["upper"])))
        model.addCons(
            model.addVar(lb=None, obj=1) >= sign * eval(code, {"Abs": abs, "sin": pyscipopt.sin}, row | {"y": y})
        )
    total = pyscipopt.quicksum(amounts)
    model.addCons(total == case["capacity"] if "sense" in case else total <= case["capacity"])
    for rows, cap in groups:
        model.addCons(pyscipopt.quicksum(amounts[row] for row in rows) <= cap)
    model.hideOutput()
    model.setParams({"limits/time": SCIP_SECONDS, "limits/gap": gap})
    began = time.perf_counter()
    model.optimize()
    seconds, y = time.perf_counter() - began, np.array([model.getVal(own) for own in amounts])
    return seconds, eval(code, {"Abs": abs, "sin": np.sin}, case["users"] | {"y": y}).sum(), model.getGap()


def beside_scip(title, make, count, backend="numba", with_peers=True):
    case = make(count)
    first = symalloc.solve(symalloc.Problem(**case), method="BB")
    (ours,) = medians([resolving(case, backend, "BB")], 9)
    row = {"Work": f"{count} {title}", "symalloc, ms": f"{1e3 * ours:.0f}", "Nodes": first.stats.nodes}
    return row | (lead_on_scip(case, first, ours) if with_peers else {})


def lead_on_scip(case, solution, ours, gap=SCIP_GAP, groups=()):
    """The rest of a table's row, given our solution and our seconds."""
    theirs, objective, gap = scip(case, gap, groups)
    loss = (objective / solution.objective - 1) * (1 if "cost" in case else -1)
    if loss < -1e-6 - solution.gap / abs(solution.objective):
        raise AssertionError("SCIP found a better allocation")
    row = {"SCIP, s": f"{theirs:.2f}", "SCIP's gap": f"{gap:.0e}", "SCIP's loss": f"{max(loss, 0):.0e}"}
    return row | {"Lead": ("over " if theirs >= SCIP_SECONDS else "") + f"{theirs / ours:,.0f}"}


def whole_water_filling(count):
    w, k = np.random.default_rng(0).uniform(1, 5, (2, count))
    case = {"eta": "w*log(1 + k*y)", "users": {"w": w, "k": k}, "upper": 3.0, "capacity": float(count)}
    plain, whole = medians([resolving(case), resolving(case | {"integer": True})], 15)
    row = {"Users": f"{count:,}", "Continuous, ms": f"{1e3 * plain:.1f}", "Whole, ms": f"{1e3 * whole:.1f}"}
    return row | {"Ratio": f"{whole / plain:.1f}"}
