"""The six test families of Konnov, Kashuba and Laitinen (2018), at any size.

`family(name, users, classes)` returns the keyword arguments of `symalloc.Problem`.
With `contested=False` the coefficients are the paper's. With `contested=True` users pay
more and the capacity is cut, so that the optimum is far from zero and the capacity binds.
"""

import numpy as np

NAMES = ("L", "QL", "Q", "EQ", "E", "LG")
_KINDS = {  # family: (kind of eta, kind of mu and phi)
    "L": ("lin", "lin"),
    "QL": ("lin", "quad"),
    "Q": ("quad", "quad"),
    "EQ": ("quad", "exp"),
    "E": ("exp", "exp"),
    "LG": ("log", "log"),
}


def _sin(t):
    return np.abs(np.sin(t))


def _cos(t):
    return np.abs(np.cos(t))


def _fees(kind, j):
    if kind == "lin":
        return "e1*y + e0", {"e1": 2 * _sin(j + 1) + 1, "e0": 2 * _sin(2 * j) + 1}
    if kind == "quad":
        return "e2*y**2/2 + e1*y", {"e2": -4 * _cos(2 * j - 1) - 4, "e1": _sin(j + 1) + 1}
    if kind == "exp":
        return "e0 + e1*y - e2*exp(e3*y)", {
            "e3": _sin(j + 1) + 1,
            "e2": 2 * _sin(2 * j) + 1,
            "e1": 2 * _sin(j + 1) + 8,
            "e0": 2 * _sin(2 * j) + 9,
        }
    return "e2*log(1 + e0 + e1*y)", {"e0": 2 * _sin(2 * j), "e1": _sin(j + 1) + 1, "e2": 3 * _sin(2 * j) + 1}


def _costs(kind, i):
    """The expression (with {} for its coefficients' prefix) and the coefficients."""
    if kind == "lin":
        return "{0}1*x + {0}0", {"1": _cos(i) + 1, "0": 2 * _cos(2 * i) + 1}
    if kind == "quad":
        return "{0}2*x**2/2 + {0}1*x", {"2": _sin(2 * i) + 1, "1": _cos(i) + 3}
    if kind == "exp":
        return "{0}0*exp({0}1*x)", {"1": _cos(i) + 1, "0": 2 * _cos(2 * i) + 1}
    return "{0}0 + {0}1*x - log(1 + {0}2 + {0}3*x)", {
        "0": 2 * _cos(2 * i) + 1,
        "1": _cos(i) + 1,
        "2": 2 * _cos(2 * i),
        "3": _cos(i) + 1,
    }


def _cost_value(kind, c, x):
    if kind == "lin":
        return c["1"] * x + c["0"]
    if kind == "quad":
        return c["2"] * x**2 / 2 + c["1"] * x
    if kind == "exp":
        return c["0"] * np.exp(c["1"] * x)
    return c["0"] + c["1"] * x - np.log(1 + c["2"] + c["3"] * x)


def _spread(rows, users, classes, normal):
    """Each user's class: evenly, or in a bell around the middle class."""
    if not normal:
        return rows * classes // users
    weights = np.exp(-0.5 * np.linspace(-2.5, 2.5, classes) ** 2)
    return np.searchsorted(weights.cumsum() / weights.sum(), (rows + 0.5) / users)


def family(name, users=510, classes=25, contested=True, normal=False, rows=None):
    """With `rows`, an array of positions, the table holds only those users."""
    fee_shape, cost_shape = _KINDS[name]
    rows = np.arange(users) if rows is None else rows
    j, i = rows + 1.0, np.arange(1.0, classes + 1)
    eta, fee = _fees(fee_shape, j)
    cost, mu = _costs(cost_shape, i)
    phi = dict(mu)
    # The paper gives only the ranges [1, 2] and [1, 51] of these bounds.
    alpha, beta, capacity = _sin(3 * j) + 1, 50 * _cos(3 * i) + 1, 1000.0
    if contested:
        size = users / classes
        beta = beta * size / 60
        phi = _costs(cost_shape, i + 0.5)[1]  # in the paper phi equals mu
        for c in (mu, phi):
            if cost_shape == "quad":
                c["2"], c["1"] = c["2"] / size, c["1"] / 4
            if cost_shape == "exp":
                c["1"], c["0"] = c["1"] / size, c["0"] * size / 4
        if fee_shape == "quad":
            fee["e1"] = 4 * fee["e1"]
        if fee_shape == "lin":
            fee["e1"] = 2 * fee["e1"]
        share = {"lin": 0.35, "quad": 0.25, "exp": 0.25, "log": 0.2}[fee_shape]
        capacity = float(_cost_value(cost_shape, phi, np.minimum(beta, share * size)).sum())
    return {
        "eta": eta,
        "mu": cost.format("m"),
        "phi": cost.format("f"),
        "users": {"class": _spread(rows, users, classes, normal), "upper": alpha, **fee},
        "classes": {"upper": beta, **{"m" + k: v for k, v in mu.items()}, **{"f" + k: v for k, v in phi.items()}},
        "capacity": capacity,
    }
