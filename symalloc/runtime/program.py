"""A compiled model as plain data. It pickles, and its ``repr`` is the Python that rebuilds it."""

from __future__ import annotations

from typing import Any, NamedTuple

Node = tuple[Any, ...]  # an expression for interval arithmetic: (operation, *operands)
MIDDLE = "_middle"  # the column that holds a point inside each piece


class Claim(NamedTuple):
    """A fact that must hold inside each row's bounds."""

    kind: str  # "curvature", "domain" and "switch" are never negative; "pole" and "cusp" are never zero
    node: Node
    text: str  # the fact, or the part of the function that needs it, in the user's names
    columns: tuple[str, ...]


class Branch(NamedTuple):
    """A smooth formula. Its generated functions are named ``<name>_value``, ``<name>_slopes`` and so on."""

    name: str
    columns: tuple[str, ...]  # the arguments of its formulas
    derived: tuple[str, ...]  # the columns that ``<name>_coefficients`` computes
    conditional: bool  # whether ``<name>_applies`` chooses its rows
    searched: bool  # whether the slope varies and has no inverse
    fragile: bool  # whether an overflow in one factor of the slope could be hidden by another
    claims: tuple[Claim, ...]
    priced: bool = False  # whether its rows use capacity themselves: its formulas then take that price first


class Curve(NamedTuple):
    """One shape of `eta`, `mu` or `phi`."""

    role: str
    name: str
    text: str
    columns: tuple[str, ...]
    degree: int | None  # as a polynomial, when that is 2 at most
    branches: tuple[Branch, ...]
    piecewise: bool  # whether ``<name>_kinks`` and ``<name>_whole`` exist
    switches: int  # how many curved conditions, ``<name>_switch1`` and on, have roots to search for


class Program(NamedTuple):
    method: str
    eta: tuple[Curve, ...]
    mu: tuple[Curve, ...]
    phi: tuple[Curve, ...]
    net: Curve | None = None  # eta - mu - price*phi, for data with one user in each class
