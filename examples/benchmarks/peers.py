"""Other solvers on the paper's families. Each returns the allocation and its solver's own time, without modelling."""

import ctypes
import functools
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse

CODES = {"Q": (0, 0), "EQ": (0, 1), "E": (1, 1), "LG": (2, 2)}  # the C baseline's codes for eta and for the costs


def _columns(case):
    return {**case["classes"], **case["users"], "beta": case["classes"]["upper"]}


def _membership(case):
    labels = case["users"]["class"]
    return scipy.sparse.csc_matrix(
        (np.ones(len(labels)), (labels, np.arange(len(labels)))), (len(case["classes"]["upper"]), len(labels))
    )


def evaluate(text, functions=np, **values):
    """One of the families' own formulas, on NumPy or CasADi values."""
    return eval(_compiled(text), {"exp": functions.exp, "log": functions.log}, values)


@functools.cache
def _compiled(text):
    return compile(text, "<family>", "eval")


def judge(case, y):
    """The objective at `y`, the magnitude of its terms, and its largest relative breach of a constraint."""
    columns, x = _columns(case), _membership(case) @ y
    fees, costs, uses = (
        evaluate(case["eta"], y=y, **columns),
        evaluate(case["mu"], x=x, **columns),
        evaluate(case["phi"], x=x, **columns),
    )
    breaches = [
        -y.min(),
        (y - columns["upper"]).max(),
        (x / columns["beta"] - 1).max(),
        (uses.sum() - case["capacity"]) / max(np.abs(uses).sum(), abs(case["capacity"])),
    ]
    return fees.sum() - costs.sum(), np.abs(fees).sum() + np.abs(costs).sum(), max(breaches)


def _cvxpy_form(cp, text, v, c):
    prefix = "e" if "y" in text else "m" if "m1" in text else "f"
    c0, c1, c2, c3 = (c.get(f"{prefix}{k}") for k in range(4))
    times = cp.multiply
    if "log" in text:
        return (
            times(c2, cp.log(1 + c0 + times(c1, v)))
            if prefix == "e"
            else c0 + times(c1, v) - cp.log(1 + c2 + times(c3, v))
        )
    if "exp" in text:
        return c0 + times(c1, v) - times(c2, cp.exp(times(c3, v))) if prefix == "e" else times(c0, cp.exp(times(c1, v)))
    return times(c2 / 2, cp.square(v)) + times(c1, v) if "**2" in text else times(c1, v) + c0


def clarabel(name, case):
    import cvxpy as cp

    c = _columns(case)
    y, x = cp.Variable(len(c["upper"])), cp.Variable(len(c["beta"]))
    fee, cost, use = (cp.sum(_cvxpy_form(cp, case[role], v, c)) for role, v in (("eta", y), ("mu", x), ("phi", x)))
    constraints = [y >= 0, y <= c["upper"], x == _membership(case) @ y, x <= c["beta"], use <= case["capacity"]]
    problem = cp.Problem(cp.Maximize(fee - cost), constraints)
    problem.solve(cp.CLARABEL)
    return y.value, problem.solver_stats.solve_time


def ipopt(name, case):
    import casadi

    c = _columns(case)
    users, classes = len(c["upper"]), len(c["beta"])
    y, x = casadi.MX.sym("y", users), casadi.MX.sym("x", classes)
    data = {key: casadi.DM(values) for key, values in c.items()}
    fee, cost, use = (casadi.sum1(evaluate(case[role], casadi, y=y, x=x, **data)) for role in ("eta", "mu", "phi"))
    model = {"x": casadi.vertcat(y, x), "f": cost - fee, "g": casadi.vertcat(casadi.DM(_membership(case)) @ y - x, use)}
    solver = casadi.nlpsol("solver", "ipopt", model, {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False})
    limits = {
        "lbx": 0,
        "ubx": np.append(c["upper"], c["beta"]),
        "lbg": [0] * classes + [-np.inf],
        "ubg": [0] * classes + [case["capacity"]],
    }
    began = time.perf_counter()
    found = solver(x0=0, **limits)
    return np.ravel(found["x"])[:users], time.perf_counter() - began


def highs(name, case):
    import highspy

    c, labels = _columns(case), case["users"]["class"]
    rows = scipy.sparse.vstack([_membership(case), c["f1"][labels]]).tocsc()
    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = rows.shape
    model.col_cost_, model.col_lower_, model.col_upper_ = c["m1"][labels] - c["e1"], np.zeros(len(labels)), c["upper"]
    model.row_lower_, model.row_upper_ = (
        np.full(rows.shape[0], -np.inf),
        np.append(c["beta"], case["capacity"] - c["f0"].sum()),
    )
    model.a_matrix_.start_, model.a_matrix_.index_, model.a_matrix_.value_ = rows.indptr, rows.indices, rows.data
    solver = highspy.Highs()
    solver.silent()
    solver.passModel(model)
    began = time.perf_counter()
    solver.run()
    seconds = time.perf_counter() - began
    return np.array(solver.getSolution().col_value), seconds


@functools.cache
def _c_library():
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder) / "plain_bisection.so"
        source = Path(__file__).with_name("plain_bisection.c")
        subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", target, "-lm"], check=True)
        return ctypes.CDLL(str(target))


def plain_c(name, case):
    c, labels = _columns(case), case["users"]["class"]
    users, classes = len(labels), len(c["beta"])
    eta, mu, phi = (
        np.array([c.get(f"{p}{k}", np.zeros(size)) for k in range(4)])
        for p, size in (("e", users), ("m", classes), ("f", classes))
    )
    starts, y, library = np.searchsorted(labels, np.arange(classes + 1)), np.empty(users), _c_library()
    arrays = [ctypes.c_void_p(array.ctypes.data) for array in (starts, eta, c["upper"], mu, phi, c["beta"], y)]
    sizes, numbers = map(ctypes.c_long, (users, classes)), map(ctypes.c_double, (case["capacity"], 1e-9))
    began = time.perf_counter()
    library.solve(*CODES[name], *sizes, *arrays[:-1], *numbers, arrays[-1])
    return y, time.perf_counter() - began


def peers_of(name):
    peers = {"Clarabel": clarabel, "Ipopt": ipopt}
    return peers | ({"HiGHS": highs} if name == "L" else {}) | ({"C": plain_c} if name in CODES else {})
