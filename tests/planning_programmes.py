"""Linear programmes like Netlib's, with some hundreds of rows. All are feasible and bounded, and most degenerate."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse


class Programme(NamedTuple):
    """Minimise costs @ z with 0 <= z <= upper. `rows` maps each name to a matrix, and its lower and upper bounds."""

    costs: np.ndarray
    upper: np.ndarray
    rows: dict


def _sums(outer, inner):
    """The sums of each row, and of each column, of an outer by inner table that is stored row by row."""
    return sparse.kron(sparse.eye(outer), np.ones((1, inner))), sparse.kron(np.ones((1, outer)), sparse.eye(inner))


def transport(rng):
    """Supply equals demand, so one balance is redundant. Only some routes exist."""
    sources, sinks = rng.integers(20, 60), rng.integers(80, 200)
    routes = np.flatnonzero(rng.random(sources * sinks) < 0.12)
    shipped = rng.integers(0, 6, len(routes)) * (rng.random(len(routes)) < 0.4)
    rows = {}
    for name, matrix in zip(("supply", "demand"), _sums(sources, sinks), strict=True):
        matrix = sparse.csc_array(matrix)[:, routes]
        rows[name] = matrix, matrix @ shipped, matrix @ shipped
    return Programme(rng.integers(1, 20, len(routes)), np.full(len(routes), np.inf), rows)


def network_flow(rng):
    """A flow of least cost, with room on some arcs and on some bundles of arcs."""
    nodes = rng.integers(100, 400)
    arcs = np.arange(4 * nodes)
    tails = arcs % nodes
    heads = (tails + rng.integers(1, 15, len(arcs))) % nodes
    leaving, entering = (
        sparse.csr_array((np.ones(len(arcs)), (ends, arcs)), (nodes, len(arcs))) for ends in (tails, heads)
    )
    flow = rng.integers(1, 8, len(arcs)) * (rng.random(len(arcs)) < 0.3)
    incidence, bundles = leaving - entering, sparse.csr_array(rng.random((20, len(arcs))) < 0.02).astype(float)
    upper = np.where(rng.random(len(arcs)) < 0.6, flow + rng.integers(0, 4, len(arcs)), np.inf)
    rows = {"nodes": (incidence, incidence @ flow, incidence @ flow), "bundles": (bundles, -np.inf, bundles @ flow)}
    return Programme(rng.integers(0, 30, len(arcs)), upper, rows)


def inventory(rng):
    """Products are made, stored with losses or bought in dearly, period by period, on machines that they share."""
    periods, products, machines = rng.integers(12, 40), rng.integers(4, 12), rng.integers(2, 5)
    size = periods * products
    carried = sparse.kron(sparse.eye(periods, k=-1), sparse.diags(rng.choice([1, 0.98, 0.9], products)))
    balance = sparse.hstack([sparse.eye(size), carried - sparse.eye(size), sparse.eye(size)])
    demand = rng.integers(0, 10, size) * (rng.random(size) < 0.8)
    hours = np.round(rng.uniform(0.1, 2, (machines, products)), 2) * (rng.random((machines, products)) < 0.7)
    load = sparse.hstack([sparse.kron(sparse.eye(periods), hours), sparse.csr_array((periods * machines, 2 * size))])
    nothing = sparse.csr_array((periods, size))
    stored = sparse.hstack([nothing, _sums(periods, products)[0], nothing])
    costs = np.concatenate([np.tile(rng.uniform(1, 5, products), periods), np.full(size, 0.1), np.full(size, 50)])
    rows = {
        "balance": (balance, demand, demand),
        "machines": (load, -np.inf, np.tile(4 * hours.sum(axis=1), periods)),
        "store": (stored, -np.inf, 3.0 * products),
    }
    return Programme(costs, np.full(3 * size, np.inf), rows)


def blending(rng):
    """Stocks are mixed into products whose qualities must lie in ranges. Those rows have right-hand sides of zero."""
    products, stocks, qualities = rng.integers(8, 20), rng.integers(10, 30), rng.integers(4, 9)
    content = np.round(rng.lognormal(0, 1, (qualities, stocks)), 3)
    recipes = rng.dirichlet(np.ones(stocks), products)
    made, drawn = _sums(products, stocks)

    def excess_over(share):
        return sparse.block_diag([content - share * (content @ recipe)[:, None] for recipe in recipes])

    rows = {
        "stocks": (drawn, -np.inf, np.ceil(recipes.sum(axis=0) * rng.uniform(5, 15, stocks))),
        "orders": (made, rng.integers(0, 5, products), 20.0),
        "most": (excess_over(1.05), -np.inf, 0.0),
        "least": (excess_over(0.9), 0.0, np.inf),
    }
    margins = rng.uniform(3, 8, (products, 1)) - rng.uniform(1, 7, stocks)
    return Programme(-margins.ravel(), np.full(products * stocks, np.inf), rows)


def staircase(rng):
    """An economy grows: each period's activities use what the last one's made. Only the first has an endowment."""
    periods, goods = rng.integers(10, 30), rng.integers(6, 15)
    activities = goods + rng.integers(1, 8)

    def coefficients(density):
        return np.round(rng.uniform(0.1, 1, (goods, activities)), 2) * (rng.random((goods, activities)) < density)

    inputs, outputs = coefficients(0.2), coefficients(0.2)
    inputs[np.arange(activities) % goods, np.arange(activities)] = 1
    outputs *= np.round(1.1 * inputs.sum(axis=0) / np.maximum(outputs.sum(axis=0), 0.1), 1)
    balance = sparse.kron(sparse.eye(periods), inputs) - sparse.kron(sparse.eye(periods, k=-1), outputs)
    endowment = np.concatenate([rng.integers(5, 20, goods), np.zeros((periods - 1) * goods)])
    rows = {"goods": (balance, -np.inf, endowment), "labour": (_sums(periods, activities)[0], -np.inf, 5.0 * goods)}
    worth = np.outer(0.95 ** np.arange(periods), rng.integers(0, 3, activities))
    return Programme(-worth.ravel(), np.full(periods * activities, np.inf), rows)


PROGRAMMES = (transport, network_flow, inventory, blending, staircase)
