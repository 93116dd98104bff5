"""Whole amounts and functions of any shape under several constraints, beside HiGHS and SCIP.

python examples/benchmarks/combined.py [LINE ...] [--ours] [--backend numpy] [--shrink 100]
"""

import json
import re
import statistics
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import numpy as np
import scipy.sparse as sparse
from branching import beside_scip, lead_on_scip, s_curves, valve_points
from command_line import asked_lines
from forms import peak_bytes
from limit_workloads import SHARED
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.special import expit

import symalloc

HIGHS_SECONDS = 25
HIGHS_OUT_OF_TIME = 1  # a status of `milp`
ALLOWANCE = 0.1  # seconds added to HiGHS's time on a case, for reading the columns and for the certificate
PATIENCE = 1.0  # seconds after which a solver is not run again
COUPON_TOL = 1e-5
CURVE_TOL = 1e-4
LINEAR = re.compile(r"(\w+)\*y")


def coupons(customers, budgets):
    """At most one of four offers for each customer, under some budgets."""
    rng, face = np.random.default_rng(0), np.array([0, 2, 5, 10, 20.0])
    chance = expit(rng.normal(-2, 0.7, (customers, 1)) + rng.gamma(2, 0.03, (customers, 1)) * face)
    gain = (chance - chance[:, :1]) * rng.lognormal(3.5, 0.5, (customers, 1))
    spend = (chance * face)[:, 1:].ravel()
    uses = {f"a{i}": spend * (rng.uniform(0, 2, len(spend)) if i else 1) for i in range(budgets)}
    return {
        "eta": "w*y",
        "phi": {name: f"{name}*y" for name in uses},
        "users": {"class": np.arange(customers).repeat(4), "w": gain[:, 1:].ravel(), "upper": 1.0} | uses,
        "classes": {"upper": np.ones(customers)},
        "capacity": {name: customers / (2 + i) for i, name in enumerate(uses)},
        "integer": True,
    }


def capped_s_curves(count):
    """S-curves under one budget, with a cap on each of 6 channels and 10 regions; and each group's rows and cap."""
    case, rng = s_curves(count), np.random.default_rng(0)
    case["limits"], groups = {}, []
    for name, codes in {"channel": np.arange(count) % 6, "region": np.arange(count) // 6 % 10}.items():
        caps = 1.5 * np.bincount(codes) * rng.uniform(0.7, 1.5, codes.max() + 1)
        case["users"][name] = codes
        case["limits"][name] = symalloc.Limit(by=name, upper=dict(enumerate(caps)))
        groups += [(np.flatnonzero(codes == code), cap) for code, cap in enumerate(caps)]
    return case, groups


def _timed(work):
    """The median seconds of a few runs, or of one long run, and what the last one returned."""
    seconds = []
    while len(seconds) < 5 and sum(seconds) < PATIENCE:
        began = time.perf_counter()
        found = work()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), found


def _warm_solver(case, backend, method="auto"):
    """A rough first solve loads the code that the timed ones run."""
    solver = symalloc.compile(symalloc.Problem(**case), method=method, backend=backend)
    solver.solve(tol=1e-2)
    return solver


def _certified(solution):
    if not solution.certified:
        raise AssertionError("the answer is not certified")
    return solution


def _ours(case, tol, backend, method="auto"):
    """The seconds of a solve that reads and checks the users' columns anew, and its solution."""
    solver = _warm_solver(case, backend, method)
    return _timed(lambda: _certified(solver.solve(users=case["users"], tol=tol)))


def _by_name(value):
    return value if isinstance(value, dict) else {None: value}


def _programme(case):
    """The arguments of `milp`, for a case whose fee or cost, and every use, is a column times y."""

    def column(text):
        return np.asarray(case["users"][LINEAR.fullmatch(text)[1]], float)

    costs = column(case["cost"]) if "cost" in case else -column(case["eta"])
    capacities, senses = _by_name(case["capacity"]), case.get("sense", "<=")
    ends = np.array(list(capacities.values()), float)
    senses = np.array([senses[name] if isinstance(senses, dict) else senses for name in capacities])
    uses = sparse.csr_array([column(_by_name(case["phi"])[name]) for name in capacities])
    lines = [LinearConstraint(uses, np.where(senses == "<=", -np.inf, ends), np.where(senses == ">=", np.inf, ends))]
    if classes := case.get("classes"):
        position = {label: k for k, label in enumerate(classes.get("class", range(len(classes["upper"]))))}
        codes = [position[label] for label in case["users"]["class"]]
        members = sparse.csr_array((np.ones(len(costs)), (codes, np.arange(len(costs)))), (len(position), len(costs)))
        lines.append(LinearConstraint(members, classes.get("lower", -np.inf), classes["upper"]))
    bounds = Bounds(case["users"].get("lower", 0), case["users"].get("upper", np.inf))
    return {"c": costs, "constraints": lines, "bounds": bounds, "integrality": 1}


def _highs(case, tol, solution):
    """Its seconds, without modelling, and whether its time ran out. Its allocation must not beat our bound."""
    programme, options = _programme(case), {"mip_rel_gap": tol, "time_limit": HIGHS_SECONDS}
    seconds, found = _timed(lambda: milp(**programme, options=dict(options)))
    if found.status > HIGHS_OUT_OF_TIME:
        raise AssertionError(f"HiGHS failed: {found.message}")
    loss = solution.objective if "cost" in case else -solution.objective
    if found.x is not None and found.fun < loss - solution.gap - 1e-7 * abs(loss):
        raise AssertionError("HiGHS found a better allocation")
    return seconds, found.status == HIGHS_OUT_OF_TIME


def _highs_cell(seconds, is_cut_short):
    return {"HiGHS, s": f"{seconds:.3f}" + " (time limit)" * is_cut_short}


def _problem_in(file):
    return json.loads(file.read_text(encoding="utf-8"))["problem"]


def linear_case(file, backend="numba", with_peers=True):
    case = _problem_in(file)
    ours, solution = _ours(case, 1e-9, backend)
    row = {"Work": file.stem, "symalloc, s": f"{ours:.3f}"}
    if with_peers:
        theirs, is_cut_short = _highs(case, 1e-9, solution)
        row |= _highs_cell(theirs, is_cut_short)
        row["Times HiGHS's plus 0.1 s"] = "under " * is_cut_short + f"{ours / (theirs + ALLOWANCE):.2f}"
    return row


def linear_cases():
    """The lines for the bounded linear cases. There are none unless ../shared is beside this checkout."""

    def is_linear(case):
        texts = [case.get("eta", case.get("cost")), *_by_name(case.get("phi")).values()]
        return "upper" in case["users"] and all(isinstance(text, str) and LINEAR.fullmatch(text) for text in texts)

    files = sorted(SHARED.glob("suites/combined/*.json"))
    return {file.stem: (linear_case, file) for file in files if is_linear(_problem_in(file))}


def coupons_beside_highs(budgets, customers, backend="numba", with_peers=True):
    case = coupons(customers, budgets)
    ours, solution = _ours(case, COUPON_TOL, backend)
    row = {"Work": f"`coupons({customers}, {budgets})`", "symalloc, s": f"{ours:.3f}"}
    if with_peers:
        theirs, is_cut_short = _highs(case, COUPON_TOL, solution)
        row |= _highs_cell(theirs, is_cut_short) | {"Lead": "over " * is_cut_short + f"{theirs / ours:,.1f}"}
    return row


def coupons_in_memory(budgets, customers, backend="numba", with_peers=True):
    """From the tables to the answer, with no peer. The memory is what Python and NumPy allocate, without HiGHS's."""
    _warm_solver(coupons(1000, budgets), backend)
    case = coupons(customers, budgets)
    size = sum(np.asarray(cells).nbytes for table in ("users", "classes") for cells in case[table].values())

    def work():
        return _certified(symalloc.solve(symalloc.Problem(**case), backend=backend, tol=COUPON_TOL, time_limit=300))

    seconds = _timed(work)[0]
    peak = peak_bytes(work)  # in a run of its own, since tracing takes time
    row = {"Work": f"`coupons({customers}, {budgets})`", "symalloc, s": f"{seconds:.1f}"}
    return row | {"Input, MB": f"{size / 1e6:,.1f}", "Peak, times the input": f"{peak / size:.1f}"}


def capped_beside_scip(count, backend="numba", with_peers=True):
    case, groups = capped_s_curves(count)
    ours, solution = _ours(case, CURVE_TOL, backend, "BB")
    row = {"Work": f"{count} S-curves, capped by channel and by region", "symalloc, ms": f"{1e3 * ours:.0f}"}
    return row | (lead_on_scip(case, solution, ours, CURVE_TOL, groups) if with_peers else {})


# Each line's function and its arguments, of which the last sets the size.
COUPONS = {f"coupons-{budgets}": (coupons_beside_highs, budgets, 20_000) for budgets in (1, 3)}
MEMORY = {"coupons-million": (coupons_in_memory, 3, 1_000_000)}
CURVES_UNDER_LIMITS = {"s-curves-capped": (capped_beside_scip, 300)}
ONE_CAPACITY = {f"valves-{n}": (beside_scip, "generators with valve points", valve_points, n) for n in (13, 40)}
ONE_CAPACITY |= {f"s-curves-{n}": (beside_scip, "S-curves", s_curves, n) for n in (20, 300)}


def main():
    cases = linear_cases()
    groups = {"linear": cases, "coupons": COUPONS | MEMORY, "curves": CURVES_UNDER_LIMITS | ONE_CAPACITY}
    lines = {name: line for group in groups.values() for name, line in group.items()}
    asked, options = asked_lines(__doc__, groups, lines)
    if "linear" in asked and not cases:
        print("The linear cases are skipped: ../shared is not beside this checkout.")
    for name in (name for own in asked for name in groups.get(own, [own])):
        measure, *arguments = lines[name]
        if name not in cases:
            arguments[-1] = max(2, arguments[-1] // options.shrink)
        try:
            row = measure(*arguments, options.backend, not options.ours)
        except symalloc.SymallocError as error:
            row = {"Work": name, "Failed": repr(error)}
        print(" | ".join(f"{header}: {cell}" for header, cell in row.items()), flush=True)


if __name__ == "__main__":
    main()
