"""Several capacities, beside Clarabel and Ipopt: water-filling in which every user draws on each."""

import statistics
import time

import numpy as np
from forms import medians, peak_bytes, resolving

import symalloc


def drawn(users, count):
    rng = np.random.default_rng(0)
    (w, k), uses = rng.uniform(1, 5, (2, users)), rng.random((count, users)) ** 3
    return {
        "eta": "w*log(1 + k*y)",
        "phi": {f"r{i}": f"a{i}*y" for i in range(count)},
        "users": {"w": w, "k": k} | {f"a{i}": column for i, column in enumerate(uses)},
        "upper": 3.0,
        "capacity": {f"r{i}": column.sum() * rng.uniform(0.5, 0.6) for i, column in enumerate(uses)},
    }


def clarabel(w, k, uses, levels):
    import cvxpy as cp

    y = cp.Variable(len(w))
    problem = cp.Problem(cp.Maximize(w @ cp.log(1 + cp.multiply(k, y))), [y >= 0, y <= 3, uses @ y <= levels])
    problem.solve(cp.CLARABEL)
    return y.value, problem.solver_stats.solve_time


def ipopt(w, k, uses, levels):
    import casadi

    y = casadi.MX.sym("y", len(w))
    model = {"x": y, "f": -casadi.dot(casadi.DM(w), casadi.log(1 + casadi.DM(k) * y)), "g": casadi.DM(uses) @ y}
    options = {"ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.jac_d_constant": "yes", "print_time": False}
    solver = casadi.nlpsol("solver", "ipopt", model, options)
    began = time.perf_counter()
    found = solver(x0=0, lbx=0, ubx=3, ubg=levels)
    return np.ravel(found["x"]), time.perf_counter() - began


def _seconds_of(peer, case, best):
    """None if the peer fails."""
    (w, k, *uses), levels = case["users"].values(), np.array(list(case["capacity"].values()))
    try:
        y, seconds = peer(w, k, np.array(uses), levels)
        value, breach = w @ np.log1p(k * y), (np.array(uses) @ y / levels - 1).max()
    except Exception:  # any peer may fail in its own way
        return None
    if breach <= 1e-9 and value > best * (1 + 1e-6):
        raise AssertionError("a peer found a better allocation")
    return seconds if breach <= 1e-5 and value >= best * (1 - 1e-5) else None


def several(users, count):
    case, ours, runs = drawn(users, count), [], {clarabel: [], ipopt: []}
    job, first = resolving(case), symalloc.solve(symalloc.Problem(**case))
    for _ in range(9 if users < 10_000 else 1):
        for peer, own in runs.items():
            ours += medians([job], 11)
            own.append(_seconds_of(peer, case, first.objective))
    seconds = statistics.median(ours)
    times = [None if None in own else statistics.median(own) for own in runs.values()]
    row = {
        "Users": f"{users:,}",
        "Capacities": count,
        "symalloc, ms": f"{1e3 * seconds:.2f}",
        "Passes": first.stats.passes,
    }
    for label, own in zip(("Clarabel", "Ipopt"), times, strict=True):
        row[f"{label}, ms"] = f"{1e3 * own:,.1f}" if own else "failed"
    given = sum(column.nbytes for column in case["users"].values())
    return row | {
        "Lead": f"{min(filter(None, times)) / seconds:,.0f}",
        "Peak / input": f"{peak_bytes(job(0)) / given:.1f}",
    }
