"""Meet the load of the IEEE 118-bus system at the least fuel cost, ignoring line limits and losses.

The data comes from the PYPOWER package: pip install ".[examples]"
"""

from pypower.case118 import case118
from pypower.idx_bus import PD
from pypower.idx_cost import COST
from pypower.idx_gen import PMAX, PMIN

import symalloc


def generators_and_load():
    case = case118()
    a, b, c = case["gencost"][:, COST : COST + 3].T
    generators = {"a": a, "b": b, "c": c, "pmin": case["gen"][:, PMIN], "pmax": case["gen"][:, PMAX]}
    return generators, case["bus"][:, PD].sum()


def dispatch(generators, load):
    problem = symalloc.Problem(
        cost="a*y**2 + b*y + c", users=generators, lower="pmin", upper="pmax", capacity=load, sense="=="
    )
    return symalloc.solve(problem)


if __name__ == "__main__":
    generators, load = generators_and_load()
    solution = dispatch(generators, load)
    print(f"{(solution.y > 0).sum()} of {len(solution.y)} generators meet {load:,.0f} MW")
    print(f"Cost {solution.objective:,.2f} $/h, within {solution.gap:.0e} of the least possible")
    print(f"Marginal price {solution.capacity_price:.4f} $/MWh")
