"""Judges what symalloc makes of a problem with limits, on the problem's well-scaled twin.

An answer must be feasible, and as good as the planted optimum or the peer's. Its prices must prove it optimal too:
the Lagrangian at those prices, maximised by the peer, may not exceed the objective.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from limit_twins import FEES, statement

import symalloc

OUTCOMES = (
    "right",
    "right refusal",
    "wrong answer",
    "wrong refusal",
    "ConvergenceError",
    "raw exception",
    "not judged",
)
FEASIBILITY = 1.001e-9  # of the magnitudes summed. The excess covers the change of units.
PEER_OPTIONS = {
    cp.HIGHS: {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    cp.CLARABEL: {"tol_feas": 1e-9, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9},
}


class Verdict(NamedTuple):
    outcome: str
    reason: str = ""


class WrongAnswer(Exception):
    pass


def _require(holds, reason):
    if not np.all(holds):
        raise WrongAnswer(reason)


def _used(totals, z):
    """The totals in CVXPY, and any constraints that define them. Peers need running totals in the bidiagonal form."""
    if totals.grouping and totals.grouping.along:
        continues = np.diff(totals.grouping.group_of_total) == 0
        differences = sparse.eye_array(len(totals)) - sparse.diags_array(
            continues * 1.0, offsets=-1, shape=[len(totals)] * 2
        )
        running = cp.Variable(len(totals))
        return running + totals.constants, [differences @ running == (differences @ totals.matrix) @ z]
    used = totals.matrix @ z + totals.constants
    return (used if totals.squares is None else used + totals.squares @ cp.square(z)), []


def _between(values, lower, upper, slack=None):
    """Constraints for CVXPY. Each may be missed by `slack`."""
    equal = (lower == upper) & (slack is None)
    has_lower, has_upper = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    slack, constraints = 0 if slack is None else slack, []
    if equal.any():
        constraints.append(values[equal] == upper[equal])
    if has_lower.any():
        constraints.append(values[has_lower] >= lower[has_lower] - slack)
    if has_upper.any():
        constraints.append(values[has_upper] <= upper[has_upper] + slack)
    return constraints


def constraints_on(z, twin, names, slack=None):
    """The users' bounds and the named totals."""
    constraints = _between(z, twin.lower, twin.upper)
    for totals in map(twin.totals.get, names):
        used, definitions = _used(totals, z)
        constraints += definitions + _between(used, totals.lower, totals.upper, slack)
    return constraints


def maximum(objective, constraints):
    """HiGHS's or Clarabel's maximum. It is -inf if nothing is feasible, and None if the peer is unsure."""
    problem = cp.Problem(cp.Maximize(objective), constraints)
    peer = cp.HIGHS if problem.is_lp() else cp.CLARABEL
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(peer, time_limit=30.0, **PEER_OPTIONS[peer])
    except (cp.SolverError, ValueError):  # CVXPY raises the second on a status that it does not know
        return None
    is_sure = problem.status in ("optimal", "infeasible", "unbounded") and not np.isnan(problem.value)
    return problem.value if is_sure else None  # NaN comes from a root of an amount just below zero


def value_and_scale(twin, z):
    """The objective at z, and the magnitude summed in it. The twin's numbers are about 1, which is the least scale."""
    with np.errstate(all="ignore"):
        terms = np.concatenate([term.value for term in twin.terms(cp.Constant(z))])
    return terms.sum(), 1 + np.abs(terms).sum()


def _breaches(totals, z):
    """How far each total is above its upper bound, and below its lower, as shares of the magnitudes summed."""
    used, magnitudes = totals.used(z), totals.magnitudes(z) + np.finfo(float).tiny
    with np.errstate(all="ignore"):
        above = (used - totals.upper) / (magnitudes + np.nan_to_num(np.abs(totals.upper), posinf=0))
        below = (totals.lower - used) / (magnitudes + np.nan_to_num(np.abs(totals.lower), posinf=0))
    return above, below


def optimum(twin):
    """The optimum, and the precision to which it is known. It is infinite or None as for `maximum`."""
    if twin.known_status:
        return {"infeasible": -np.inf, "unbounded": np.inf}[twin.known_status], 0.0
    if twin.planted is not None:
        value, scale = value_and_scale(twin, twin.planted)
        return value, scale * (1e-7 if "nearly parallel" in twin.traits else 4e-9)
    z = cp.Variable(len(twin.v))
    best = maximum(twin.objective(z), constraints_on(z, twin, twin.totals))
    if best is None or np.isinf(best):
        return best, 0.0
    # Where the fee is steep at a bound, a peer gains much from a slight breach.
    precision = 1e-8 if twin.fee is FEES["linear"] else 1e-3 if twin.fee is FEES["sqrt"] else 1e-6
    is_curved = twin.class_cost or any(totals.squares is not None for totals in twin.totals.values())
    scale = value_and_scale(twin, np.clip(z.value, twin.lower, twin.upper))[1]
    return (best, scale * max(precision, 1e-6 if is_curved else 0)) if np.isfinite(scale) else (None, 0.0)


def _check_feasible(twin, stated, solution, z):
    users = stated["users"]
    _require((users["lower"] <= solution.y) & (solution.y <= users["upper"]), "y is outside its bounds")
    for name, totals in twin.totals.items():
        breach = np.max(_breaches(totals, z))
        _require(breach <= FEASIBILITY, f"{name!r} is broken by {breach:.1e}")
        if name in stated["limits"]:
            reported = np.asarray(solution.limits[name].used)
            _require(len(solution.limits[name].labels) == len(reported) == len(totals), f"{name!r} has other totals")
            error = np.abs(reported / totals.units - totals.used(z))
            _require(error <= 1e-11 * totals.magnitudes(z), f"{name!r} reports a wrong `used`")


def _prices(twin, solution):
    """The prices of the limits and the capacities, in the twin's units and signs."""
    prices = {}
    for name, totals in twin.totals.items():
        if totals.role == "capacity":
            prices[name] = [solution.capacity_price if name is None else solution.capacity_price[name]]
        elif totals.role != "classes":
            prices[name] = solution.limits[name].price
    return {name: np.asarray(own) * twin.totals[name].units / twin.objective_unit for name, own in prices.items()}


def _check_complementary(twin, prices, z):
    for name, price in prices.items():
        totals = twin.totals[name]
        _require(~np.isnan(price), f"{name!r} has a price of NaN")
        slack = np.where(price > 0, totals.upper - totals.used(z), totals.used(z) - totals.lower)
        is_slack = slack > 1e-6 * (1 + totals.magnitudes(z))
        worst = np.abs(price[is_slack]).max(initial=0)
        _require(worst == 0, f"{name!r} has a price of {worst:.1e} on a bound that does not hold")


def _dual_bound(twin, prices, z):
    """The Lagrangian's maximum near z, or None. Near is enough by concavity, and keeps the peer's problem bounded."""
    step = cp.Variable(len(z))
    reach = 1 + np.abs(z)
    moved = z + cp.multiply(reach, step)
    unit_costs, lagrangian = np.zeros(len(z)), twin.objective(moved)
    for name, price in prices.items():
        totals = twin.totals[name]
        bound = np.where(price > 0, totals.upper, np.where(price < 0, totals.lower, 0))
        unit_costs += price @ totals.matrix
        lagrangian += price @ (bound - totals.constants - totals.matrix @ z)
        if totals.squares is not None:
            lagrangian -= (price @ totals.squares) @ cp.square(moved)
    constraints = _between(moved, np.maximum(twin.lower, z - reach), np.minimum(twin.upper, z + reach))
    if classes := twin.totals.get("classes"):
        constraints += _between(classes.matrix @ moved, classes.lower, classes.upper)
    bound = maximum(lagrangian - (unit_costs * reach) @ step, constraints)
    return bound if bound is not None and np.isfinite(bound) else None


def _judged_answer(twin, stated, solution):
    z = np.clip(solution.y / twin.amount_units, twin.lower, twin.upper)
    _check_feasible(twin, stated, solution, z)
    value, scale = value_and_scale(twin, z)
    _require(solution.certified, "the answer is not certified")
    _require(np.isfinite(value), "the objective is not finite")
    _require(abs(solution.objective / twin.objective_unit - value) <= 1e-10 * scale, "`objective` is not that of y")
    best, precision = optimum(twin)
    _require(best != np.inf, "the problem is unbounded")
    _require(abs(solution.gap / twin.objective_unit) <= 2e-9 * scale, f"the gap is {solution.gap:.1e}")
    if best == -np.inf:
        return Verdict("not judged", f"infeasible, but within the tolerance at amounts up to {np.abs(z).max():.0e}")
    if best is not None:
        _require(value >= best - precision, f"the objective is {value:.12g}, and the optimum {best:.12g}")
    prices = _prices(twin, solution)
    _check_complementary(twin, prices, z)
    largest = max(np.abs(price).max() for price in prices.values())
    bound = _dual_bound(twin, prices, z) if max(largest, np.abs(z).max()) < 1e8 else None
    if bound is not None:
        priced = sum(np.abs(price) @ twin.totals[name].magnitudes(z) for name, price in prices.items())
        allowed = (1e-3 if twin.fee is FEES["sqrt"] else 2e-6) * scale + 1e-8 * priced
        _require(bound <= value + allowed, f"the prices leave a gap of {(bound - value) / scale:.1e}")
    return Verdict("not judged", "the peer failed") if best is None and bound is None else Verdict("right")


def _judged_conflict(twin, error):
    """The named limits must conflict, given the bounds of users and classes and any capacity without a name."""
    names = set(error.names or ())
    if not names <= set(twin.totals):
        return Verdict("wrong refusal", f"unknown names in {names}")
    z, slack = cp.Variable(len(twin.v)), cp.Variable(nonneg=True)
    held = [name for name in twin.totals if name in names or name in (None, "classes")]
    least_breach = maximum(-slack, constraints_on(z, twin, held, slack))
    if least_breach is None:
        return Verdict("not judged", "the peer failed on the conflict")
    return Verdict("right refusal") if least_breach < -1e-10 else Verdict("wrong refusal", f"{names} do not conflict")


def _judged_refusal(twin, error):
    best, _ = optimum(twin)
    if best is None:
        return Verdict("not judged", f"the peer failed, and {error!r}")
    if isinstance(error, symalloc.InfeasibleError) and best == -np.inf:
        return _judged_conflict(twin, error)
    if isinstance(error, symalloc.UnboundedError) and best == np.inf:
        return Verdict("right refusal")
    return Verdict("wrong refusal", f"the optimum is {best:.9g}, but {error!r}")


def verdict(twin, backend="numpy"):
    stated = statement(twin)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", symalloc.AccuracyWarning)
            solution = symalloc.solve(symalloc.Problem(**stated), backend=backend)
    except symalloc.ConvergenceError as error:
        return Verdict("ConvergenceError", str(error))
    except symalloc.SymallocError as error:
        return _judged_refusal(twin, error)
    except Exception as error:
        return Verdict("raw exception", repr(error))
    try:
        return _judged_answer(twin, stated, solution)
    except WrongAnswer as fault:
        return Verdict("wrong answer", str(fault))
