"""Seeded problems as people write them. Each is feasible and bounded by construction, so any error is a fault.

They come in physical units, with negative amounts, poles at bounds, zeros in columns, and capacities that are slack or
at the edge of their range. A model is a statement and a function that draws data for it. All of it can be held in JSON.
"""

import math
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

INF = math.inf
SLOW_METHODS = ("DML", "DMLA", "DMLS", "DMLAS", "CGDM0", "CGDMB")


class Model(NamedTuple):
    statement: dict  # the arguments of Problem that a re-solve cannot replace
    draw: Callable
    method: str


MODELS = {}


def model(name, methods=("auto",), **statement):
    """Lists the decorated function as the source of data for this statement, under each method."""

    def listed(draw):
        for method in methods:
            MODELS[name if method == "auto" else f"{name}, by {method}"] = Model(statement, draw, method)
        return draw

    return listed


def drawn(name, seed, count):
    """A model's statement, its method and tolerance, and `count` sets of data."""
    statement, draw, method = MODELS[name]
    source = Source(np.random.default_rng([zlib.crc32(name.encode()), seed]))
    return {
        "name": name,
        "statement": statement,
        "method": method,
        "tol": 1e-4 if method in SLOW_METHODS else 1e-9,
        "data": [as_json(draw(source.resized())) for _ in range(count)],
    }


def as_json(value):
    if isinstance(value, dict):
        return {key: as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [as_json(entry) for entry in value]
    return value.item() if isinstance(value, np.generic) else value


def typed(values, digits=3):
    """Numbers with as few digits as a person would type."""
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)[()]


class Source:
    """Draws the columns of a table of `rows` users."""

    def __init__(self, rng):
        self.rng = rng
        self.rows = 0

    def resized(self, *choices):
        self.rows = self.pick(*choices or (2, 3, 3, 4, 6))
        return self

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def number(self, least, most):
        return typed(least * (most / least) ** self.rng.random())

    def column(self, least, most, rows=None):
        return np.array([self.number(least, most) for _ in range(rows or self.rows)])

    def sparse(self, least, most):
        """A column that often holds zeros, though never in its first row."""
        zero = self.rng.random(self.rows) < self.pick(0, 0.4)
        zero[0] = False
        return np.where(zero, 0.0, self.column(least, most))

    def whole(self, least, most):
        return self.rng.integers(least, most + 1, self.rows)

    def labels(self, *names):
        return [self.pick(*names) for _ in range(self.rows)]

    def inside(self, least, most):
        return typed(least + (most - least) * self.rng.uniform(0.1, 0.9), 5)

    def within(self, least, most):
        """A capacity in this range, and often at one of its ends."""
        return self.pick(least, most, *[self.inside(least, most)] * 4)

    def limit(self, least, most):
        """A capacity under "<=", which may be at an end of the range or slack."""
        return self.pick(typed(most + 2 * (most - least)), *[self.within(least, most)] * 3)


# Nearly all of these use only what the first release had: eta, mu, phi in x, and "<=" or "==".


@model("transmit energy in joules", eta="-y*(2**(L/(B*y)) - 1)*N0*B/g")
def _transmit_energy(source):
    users = {"L": source.column(1e4, 6e5), "g": source.column(1e-12, 1e-7)}
    return {"users": users, "parameters": {"B": source.pick(1e6, 2e7), "N0": 4e-21}, "capacity": source.number(0.05, 1)}


@model("power in watts", eta="B*log(1 + g*y/(N0*B))/log(2)")
def _water_filling(source):
    users = {"g": source.sparse(1e-15, 1e-9), "B": source.column(1.8e5, 2e7)}
    return {"users": users, "parameters": {"N0": 4e-21}, "capacity": source.pick(0, 1e-3, 0.2, 0.2, 40)}


@model("bandwidth in hertz", eta="w*y*log(1 + P*g/(N0*y))")
def _bandwidth(source):
    users = {"w": source.sparse(1, 5), "P": source.column(0.01, 2), "g": source.column(1e-14, 1e-9)}
    return {"users": users, "parameters": {"N0": 4e-21}, "capacity": source.number(1e6, 1e8)}


@model("fair rates in bits per second", eta="w*y**(1 - a)/(1 - a)")
def _fair_rates(source):
    users = {"w": source.column(1, 10), "upper": source.column(1e6, 1e10), "class": source.labels("east", "west")}
    return {
        "users": users,
        "classes": {"class": ["east", "west"], "upper": [source.number(1e6, 1e9), INF]},
        "parameters": {"a": source.pick(0.5, 2, 3, 1.5)},
        "capacity": source.number(1e6, 1e10),
    }


@model("delay with a pole at the upper bound", eta="-y/(c - y)", sense="==")
def _routing(source):
    rates = source.column(1, 100) * source.pick(1, 1e6, 1e9)
    return {"users": {"c": rates, "upper": rates}, "capacity": source.pick(0, 0.01, 0.5, 0.8, 0.999) * rates.sum()}


@model("delay with a pole at the lower bound", eta="-w*load/(y - load)")
def _link_sizing(source):
    load = source.column(1, 100) * source.pick(1e-3, 1, 1e9)
    users = {"w": source.column(1, 5), "load": load, "lower": load}
    return {"users": users, "capacity": source.pick(1.001, 1.2, 2, 50) * load.sum()}


@model("poles at both bounds", eta="w*log(y - lower) + v*log(upper - y)")
def _barrier(source):
    lower, upper = -source.sparse(1, 100), source.sparse(1, 100)[::-1] + source.pick(1, 50)
    users = {"w": source.column(1, 5), "v": source.column(1, 5), "lower": lower, "upper": upper}
    return {"users": users, "capacity": source.inside(lower.sum(), upper.sum())}


@model("a buyer with a pole at zero", eta=["-A/(-y)**3", "A*log(-y)", "-c*y", "-c*y - A*y**2"], sense="==")
def _market(source):
    users = {
        "A": [source.number(1e2, 1e8), source.number(10, 1e3), 0, source.pick(0, 0.01, 2)],
        "c": [0, 0, source.number(5, 50), source.number(5, 50)],
        "lower": [-INF, source.pick(-INF, -500), 0, 0],
        "upper": [0, 0, source.number(20, 200), source.pick(INF, 70)],
    }
    return {"users": users, "capacity": source.pick(0, 0, -10, 5)}


@model("one buyer and one seller", eta=["-A/(-y)**p", "-c*y"], sense="==")
def _trade(source):
    users = {"A": [source.number(1e3, 1e8), 0], "c": [0, source.number(5, 50)], "lower": [-INF, 0]}
    users["upper"] = [0, source.number(20, 200)]
    return {"users": users, "parameters": {"p": source.pick(0.5, 1, 2, 3)}, "capacity": source.pick(0, 0, -10, 5)}


@model("a cubic pole at zero", eta=["-A/(-y)**3", "-c*y"], sense="==")
def _cubic_trade(source):
    return {key: value for key, value in _trade(source).items() if key != "parameters"}


@model("a pole above endless ranges", eta="-w/(top - y)**2 + c*y", sense="==")
def _ceilings(source):
    tops = source.sparse(1, 1e3) * source.pick(0, 1, -1)
    users = {"w": source.column(1, 1e6), "c": source.sparse(1, 50), "top": tops, "lower": -INF, "upper": tops}
    return {"users": users, "capacity": tops.sum() - source.number(1, 1e4)}


@model("a short frame", eta="-y*(exp(L/(B*y)) - 1)*N0*B/g", mu="circuit*x")
def _short_frame(source):
    frame = source.number(1e-3, 0.05)
    users = {"L": typed(source.column(1e5, 1e7) * frame), "g": source.column(1e-12, 1e-7)}
    return {
        "users": users,
        "parameters": {"B": 1e6, "N0": 4e-21, "circuit": source.pick(0, 0, 1e-3)},
        "capacity": frame,
    }


@model("withdrawals with no lower bound", eta="w*sqrt(-y) + c*y")
def _withdrawals(source):
    users = {"w": source.sparse(1, 100), "c": source.column(0.1, 5), "lower": -INF, "upper": 0}
    return {"users": users, "capacity": source.pick(0, 1, -1, -1) * source.number(1, 1e6)}


@model("long and short in dollars", methods=("auto", "BS"), eta="r*y - risk*v*y**2/2", sense="==")
def _portfolio(source):
    users = {"r": source.sparse(0.01, 0.2) - source.pick(0, 0.05), "v": source.column(0.01, 0.2), "lower": -INF}
    return {"users": users, "parameters": {"risk": source.number(1e-8, 1e-5)}, "capacity": source.pick(0, 1e6, -2.5e8)}


@model("risk sharing", eta="-exp(-a*(y + wealth))/a", sense="==")
def _risk_sharing(source):
    users = {"a": source.column(1e-7, 1e-6), "wealth": source.sparse(1e5, 5e6), "lower": -INF}
    return {"users": users, "capacity": source.pick(0, 0, 2e6, -1e6)}


@model("advertising in dollars", eta="top*(1 - exp(-y/k)) - y")
def _advertising(source):
    money = source.pick(1, 1e6)
    users = {"top": money * source.sparse(0.5, 40), "k": money * source.column(1, 10)}
    return {"users": users, "capacity": money * source.pick(0, 0.5, 3, 10, 1e3, INF)}


@model("elasticities", eta="a*y**b - c*y")
def _elasticities(source):
    users = {"a": source.sparse(10, 1e4), "b": source.column(0.1, 0.8), "c": source.column(0.5, 2)}
    return {"users": users, "capacity": source.pick(0, 1e2, 1e4, 1e6, 1e12)}


@model("nothing is best", methods=("auto", "DML", "DMLA"), eta="-w*(y/c)**a/(1 - y/c)")
def _waiting(source):
    rates = source.column(1, 10) * source.pick(1, 1e6)
    users = {"w": source.column(1, 5), "c": rates, "a": source.column(1.1, 3), "upper": rates}
    return {"users": users, "capacity": source.inside(0, rates.sum())}


@model("targets", methods=("auto", "BS", "DML", "DMLA", "CGDM0", "CGDMB", "BB"), eta="-w*(y - k)**2")
def _targets(source):
    targets = source.sparse(1, 9) * source.pick(0, 1, 1, 1, 1)
    users = {"w": source.column(1, 3), "k": targets, "lower": source.pick(0, -5), "upper": 10}
    return {"users": users, "capacity": source.pick(0.5, 1, 2, 10) * targets.sum()}


@model("deviations", eta="-w*Abs(y - k)**1.5 - v*Abs(y)", sense="==")
def _deviations(source):
    targets = source.sparse(1, 900) * source.pick(1, -1)
    users = {"w": source.column(1, 3), "v": source.pick(0, 1) * source.sparse(1, 9), "k": targets, "lower": -INF}
    return {"users": users, "capacity": source.pick(0, 0.5, 1, 1, 2) * targets.sum()}


@model("margins", methods=("auto", "SQ", "BS", "DML", "DMLA", "DMLS", "DMLAS", "BB"), eta="p*y", mu="c*x")
def _margins(source):
    upper = source.sparse(1, 50)
    users = {"p": source.pick(source.whole(0, 3), source.sparse(1, 9)), "upper": upper, "class": source.labels(0, 1)}
    classes = {"c": source.pick([0, 0], [1, 2], [0.5, 1.5], [10, 10]), "upper": [source.pick(INF, 10), INF]}
    return {"users": users, "classes": classes, "capacity": source.limit(0, upper.sum())}


@model("tiers", methods=("auto", "DML", "CGDM0", "CGDMB"), eta="w*log(1 + g*y)", mu="c*x**2/2", phi="e*x + x**2/50")
def _tiers(source):
    users = {"w": source.sparse(1, 9), "g": source.column(0.2, 3), "upper": source.column(1, 5)}
    classes = {"class": ["gold", "basic"], "c": [source.number(0.1, 1), source.pick(0, 0.1)], "e": [1, 0.5]}
    users["class"] = source.labels("gold", "basic")
    return {"users": users, "classes": classes, "capacity": source.number(0.5, 20)}


@model("dispatch by area", methods=("SQ",), eta="-a*y**2 - b*y", mu="toll*x**2", phi="share*x", sense="==")
def _areas(source):
    lower, upper, areas = source.sparse(10, 50), source.column(60, 600), source.labels(0, 1)
    shares = np.array([1, source.number(0.9, 0.99)])
    users = {"a": source.sparse(1e-4, 0.1), "b": source.sparse(8, 40), "lower": lower, "upper": upper, "class": areas}
    classes = {"toll": [0, source.pick(0, 0.002)], "share": shares}
    return {"users": users, "classes": classes, "capacity": source.within(shares[areas] @ lower, shares[areas] @ upper)}


@model("block tariffs", eta="Min(p*y, q*y + (p - q)*k)", mu="Max(0, fine*(x - quota))")
def _tariffs(source):
    upper = source.column(100, 1e4)
    users = {"p": source.column(0.2, 0.5), "q": source.sparse(0.01, 0.2), "k": source.sparse(50, 500), "upper": upper}
    parameters = {"fine": source.pick(0, 0.1, 1), "quota": source.number(100, 2e3)}
    return {"users": users, "parameters": parameters, "capacity": source.limit(0, upper.sum())}


@model("satiation", eta="Piecewise((w*y - a*y**2/2, y < w/a), (w**2/(2*a), True))", mu="c*x**2")
def _satiation(source):
    users = {"w": source.sparse(1, 4), "a": source.column(0.1, 1), "upper": source.pick(INF, 30)}
    return {"users": users, "parameters": {"c": source.pick(0, 0.01)}, "capacity": source.number(1, 200)}


@model("entropy", eta="-y*log(y/q) - E*y", sense="==")
def _entropy(source):
    users = {"q": source.column(1e-6, 1), "E": source.sparse(0.1, 30)}
    return {"users": users, "capacity": source.pick(1, 1, 6.02e23, 1e-9, 0)}


@model("closed routes, with entropy", eta="b*y - a*y*log(y)", phi="c*x")
@model("closed routes, with a root", eta="a*sqrt(y) + b*log(1 + y)", phi="c*y")
def _closed_routes(source):
    upper = source.resized(3, 6).sparse(1, 9)
    users = {"a": source.sparse(0.5, 3), "b": source.sparse(1, 3), "upper": upper}
    return {"users": users, "classes": {"c": [2]}, "capacity": source.limit(0, upper.sum())}


@model("an outlet that is free and endless", eta="p*y", mu="fine*Max(0, x - 1)**2", phi="Max(e*x, 2*e*x - 3)")
def _free_outlet(source):
    users = {"p": [source.number(1, 5), 1, 0], "lower": [0, 0, -INF], "upper": [INF, source.pick(0, 2), 0]}
    classes = {"fine": [0.25, source.pick(0, 0.5)], "e": [source.number(1, 3), 0]}
    return {"users": users | {"class": [0, 1, 1]}, "classes": classes, "capacity": source.number(1, 20)}


@model("survey", eta="-(N*S)**2*(1/y - 1/N)")
def _survey(source):
    sizes = source.whole(50, 100_000)
    users = {"N": sizes, "S": source.sparse(0.1, 5e4), "lower": 2, "upper": sizes}
    return {"users": users, "capacity": source.limit(2 * source.rows, sizes.sum())}


@model("cycles per second", eta="-kappa*cycles*y**2 - w*cycles/y")
def _processors(source):
    users = {"cycles": source.column(1e7, 1e10), "w": source.column(0.1, 10), "upper": source.pick(INF, 3e9)}
    return {"users": users, "parameters": {"kappa": source.pick(1e-28, 1e-26)}, "capacity": source.number(1e8, 1e11)}


@model("newsvendor", eta="p*(y - s*log(1 + exp((y - m)/s))) - c*y")
def _newsvendor(source):
    means = source.column(100, 1e4)
    users = {"p": source.sparse(5, 20), "c": source.column(1, 6), "m": means, "s": typed(means * source.column(0.1, 1))}
    return {"users": users, "capacity": source.limit(0, means.sum())}


@model("one user in each class", eta="w*log(1 + y)", mu="c*x**2", phi="e*x")
def _many_classes(source):
    source.resized(200)
    users = {"class": np.arange(200), "w": source.whole(0, 40), "upper": source.pick(INF, 5)}
    classes = {"c": source.whole(0, 3), "e": source.whole(1, 4), "upper": source.pick(INF, 3)}
    return {"users": users, "classes": classes, "capacity": source.pick(0, 50, 300, 1e3, 1e4)}


# These are in the user's own terms: costs, a use in y, every sense, formulas for bounds, and array columns.


def _units(source):
    pmin, pmax = source.sparse(10, 50), source.column(60, 600)
    return {"a": source.sparse(1e-4, 0.1), "b": source.sparse(8, 40), "pmin": pmin, "pmax": pmax}


@model("dispatch", methods=("auto", "DMLA"), cost="a*y**2 + b*y", lower="pmin", upper="pmax", sense="==")
def _dispatch(source):
    users = _units(source)
    return {"users": users, "capacity": source.within(users["pmin"].sum(), users["pmax"].sum())}


@model("dispatch with losses", cost="a*y**2 + b*y", phi="y - B*y**2", lower="pmin", upper="pmax", sense=">=")
def _losses(source):
    users = _units(source) | {"B": source.sparse(1e-5, 5e-4)}
    least, most = ((users[bound] - users["B"] * users[bound] ** 2).sum() for bound in ("pmin", "pmax"))
    return {"users": users, "capacity": source.pick(0, *[source.within(least, most)] * 5)}


@model("idle is cheapest", cost="a*y**p", phi="e*y", upper="pmax", sense=">=")
def _idle(source):
    users = {"a": source.column(1e-3, 10), "p": source.column(1.1, 3), "e": source.sparse(0.5, 1)}
    return {"users": users | {"pmax": source.column(1e3, 1e9)}, "capacity": source.pick(-5, 0, 0, 1e-3, 400)}


@model("least spend", cost="y", phi="b*y/(k + y)", sense=">=")
def _least_spend(source):
    users = {"b": source.sparse(1e3, 1e6), "k": source.column(1e4, 5e6)}
    return {"users": users, "capacity": source.pick(0, 0.01, 0.5, 0.9, 0.999) * users["b"].sum()}


@model("least power for a rate", cost="y", phi="B*log2(1 + g*y/(N0*B))", sense=">=")
def _least_power(source):
    users = {"g": source.sparse(1e-14, 1e-9), "B": source.column(1e6, 2e7)}
    return {"users": users, "parameters": {"N0": 4e-21}, "capacity": source.pick(0, 1e3, 1e6, 3e6, 2e7)}


@model("least cost for a variance", cost="fee*y", phi="v/y")
def _precision(source):
    users = {"fee": source.column(5, 80), "v": source.column(1e-4, 1e8)}
    return {"users": users, "capacity": source.number(1e-4, 0.1) * users["v"].sum()}


@model("media", eta="a*log1p(y/k)", phi="price*y", mu="c*x", lower="0.5*last", upper="1.3*last", by="region")
def _media(source):
    last, price = source.sparse(1e4, 1e7), source.sparse(0.002, 0.05)
    users = {"a": source.sparse(1e4, 1e6), "k": source.column(1e4, 1e6), "price": price, "last": last}
    users["region"] = source.labels("north", "south")
    classes = {"region": ["north", "south"], "c": [0, 0.01], "upper": [source.pick(INF, typed(last.sum())), INF]}
    return {"users": users, "classes": classes, "capacity": source.limit(0.5 * price @ last, 1.3 * price @ last)}


@model("hedge", cost="w*(y - held)**2 + fee*Abs(y - held)", phi="beta*y", lower=-INF, sense="==")
def _hedge(source):
    held, beta = source.sparse(1e4, 1e7), source.sparse(0.2, 2) * source.pick(1, -1)
    users = {"w": source.column(1e-9, 1e-7), "fee": source.sparse(1e-4, 1e-2), "held": held, "beta": beta}
    return {"users": users, "capacity": source.pick(0, 0, 1, 0.5) * (beta @ held)}


@model("sampled demand", eta="margin*mean(Min(y, demand)) - c*y")
def _sampled_demand(source):
    demand = [source.rng.integers(0, 40, source.pick(1, 3, 6)) for _ in range(source.rows)]
    users = {"margin": source.sparse(2, 9), "c": source.sparse(0.1, 3), "demand": demand}
    return {"users": users, "capacity": source.limit(0, 25 * source.rows)}


@model("subcarriers", eta="sum(log(1 + g*y/noise))")
def _subcarriers(source):
    users = {"g": [source.column(1e-13, 1e-9, 3) * [1, 1, source.pick(0, 1)] for _ in range(source.rows)]}
    return {"users": users, "parameters": {"noise": 7.2e-13}, "capacity": source.number(1e-3, 10)}


@model("offer curves", cost="interp(y, mw, dollars)", sense="==")
def _offers(source):
    points = [source.rng.integers(5, 60, source.pick(2, 3, 5)).cumsum() - 30 for _ in range(source.rows)]
    slopes = [np.sort(source.rng.integers(-5, 60, len(own) - 1)) for own in points]
    dollars = [np.append(0, np.diff(own) * slope).cumsum() for own, slope in zip(points, slopes, strict=True)]
    users = {"mw": points, "dollars": dollars, "lower": -INF}
    return {"users": users, "capacity": source.within(sum(map(min, points)), sum(map(max, points)))}


@model("one plant in each class", cost="b*y", mu="a*x**2", upper="pmax", sense=">=")
def _many_plants(source):
    source.resized(210)
    users = {"class": np.arange(210), "b": source.whole(0, 40), "pmax": source.whole(0, 9)}
    return {"users": users, "classes": {"a": source.whole(0, 2)}, "capacity": source.within(0, users["pmax"].sum())}


# Whole amounts, and functions that are not convex. The judge enumerates these, so they are small.


@model("seats", cost="y**2/votes", sense="==", integer=True)
def _seats(source):
    users = {"votes": source.resized(2, 3, 4).whole(1_000, 9_000_000), "lower": source.pick(0, 1), "upper": 6}
    return {"users": users, "capacity": source.pick(4, 7, 11, 6 * source.rows)}


@model("spare parts", eta="w*(1 - q**(y + 1)) - c*y", integer=True)
def _spares(source):
    users = {"w": source.resized(2, 3, 4).sparse(1e3, 1e6), "q": source.column(0.01, 0.6), "upper": 5}
    return {"users": users | {"c": source.column(10, 1e4)}, "capacity": source.pick(0, 3, 4.5, 7, 100)}


@model("projects in dollars", eta="worth*y", phi="outlay*y", upper=1, integer=True)
def _projects(source):
    users = {"worth": source.resized(4, 6, 8).sparse(1e5, 9e7), "outlay": source.sparse(1e6, 5e7)}
    return {"users": users, "capacity": source.limit(0, users["outlay"].sum())}


@model("targets, some whole", cost="w*(y - k)**2", integer="whole")
def _whole_targets(source):
    whole = np.arange(source.resized(2, 3).rows) % 2 == 0
    targets = np.where(whole, source.whole(0, 4) + source.pick(0, 0, 0.3), source.column(0.5, 4))
    users = {"w": source.column(1, 3), "k": targets, "whole": whole, "upper": 5}
    return {"users": users, "capacity": source.pick(0.5, 1, 3) * targets.sum()}


@model("S-curves in dollars", methods=("BB",), eta="top*y**2/(k**2 + y**2) - c*y")
def _s_curves(source):
    users = {"top": source.resized(2, 3).sparse(1e6, 9e6), "k": source.column(2e5, 2e6), "c": source.pick(0, 1, 30)}
    return {"users": users | {"upper": 5e6}, "capacity": source.pick(0, *[source.number(3e5, 2e7)] * 5)}


@model(
    "commitment",
    methods=("BB",),
    cost="Piecewise((0, y <= 0), (oo, y < least), (start + fuel*y, True))",
    sense="==",
)
def _commitment(source):
    upper = source.resized(2, 3).column(60, 200)
    users = {"start": source.sparse(40, 900), "fuel": source.column(8, 30), "least": source.column(1, 10)}
    return {"users": users | {"upper": upper}, "capacity": source.within(0, upper.sum())}


@model("valve points", methods=("BB",), cost="b*y + Abs(e*sin(f*(lower - y)))", sense="==")
def _valve_points(source):
    lower, upper = source.resized(2, 3).column(30, 100), source.column(150, 300)
    users = {"b": source.column(7, 9), "e": source.sparse(100, 300), "f": source.column(0.03, 0.06)}
    return {"users": users | {"lower": lower, "upper": upper}, "capacity": source.within(lower.sum(), upper.sum())}


@model("pallets", methods=("BB",), eta="p*floor(y/size) - c*y")
def _pallets(source):
    users = {"p": source.resized(2, 3).sparse(50, 400), "size": source.whole(10, 60), "c": source.column(0.1, 2)}
    return {"users": users | {"upper": 120}, "capacity": source.pick(0, 50, 100, 170, 1e3)}


@model("least spend on S-curves", methods=("BB",), cost="y", phi="top/(1 + exp((mid - y)/s))", sense=">=")
def _least_spend_on_s_curves(source):
    users = {"top": source.resized(2, 3).column(1e3, 9e3), "mid": source.column(2, 6), "s": source.column(0.5, 1)}
    return {"users": users | {"upper": 10}, "capacity": source.pick(0, 0.3, 0.5, 0.7, 0.9) * users["top"].sum()}


# Several capacities. Each set of them is drawn around one feasible allocation.


@model("two variances", cost="fee*y", phi={"income": "income/y", "rent": "rent/y"})
def _two_variances(source):
    users = {"fee": source.column(5, 80), "income": source.column(1e6, 1e9), "rent": source.sparse(1e-3, 1)}
    return {
        "users": users,
        "capacity": {name: users[name].sum() / source.number(50, 500) for name in users if name != "fee"},
    }


@model("cores and bytes", eta="w*log(y)", phi={"cores": "cores*y", "bytes": "memory*y", "jobs": "x"})
def _cluster(source):
    users = {"w": source.column(1, 5), "cores": source.sparse(0.5, 16), "memory": source.sparse(1e8, 6e10)}
    capacity = {"cores": source.number(64, 4096), "bytes": source.number(1e11, 1e13), "jobs": source.number(50, 1e4)}
    return {"users": users, "capacity": capacity}


@model(
    "blend",
    cost="price*y",
    phi={"mass": "y", "protein": "protein*y", "toxin": "toxin*y"},
    sense={"mass": "==", "protein": ">=", "toxin": "<="},
)
def _blend(source):
    users = {"price": source.sparse(100, 900), "protein": source.sparse(0.05, 0.5), "toxin": source.sparse(1e-9, 1e-7)}
    mix = source.column(1, 50)
    capacity = {
        "mass": mix.sum(),
        "protein": source.pick(1, 0.9, 0) * (users["protein"] @ mix),
        "toxin": source.pick(1, 1.1, 100) * (users["toxin"] @ mix),
    }
    return {"users": users, "capacity": capacity}


@model("targets under two budgets", cost="w*(y - k)**2", phi={"hours": "y", "dollars": "c*y"}, lower=-INF)
def _two_budgets(source):
    users = {"w": source.column(1, 3), "k": source.sparse(1, 90), "c": source.sparse(1e3, 1e6)}
    hours, dollars = users["k"].sum(), users["c"] @ users["k"]
    return {
        "users": users,
        "capacity": {"hours": source.pick(0.5, 1, 2) * hours, "dollars": source.pick(0, 1, 2) * dollars},
    }
