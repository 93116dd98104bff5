"""A compiled model as plain data. It pickles, and its ``repr`` is the Python that rebuilds it."""

from __future__ import annotations

from typing import Any, NamedTuple

Node = tuple[Any, ...]  # an expression for interval arithmetic: (operation, *operands)
MIDDLE = "_middle"  # a point inside a piece
BRANCH = "_branch"  # which of its smooth formulas a piece has


class Claim(NamedTuple):
    """A fact that must hold inside each row's bounds."""

    kind: str  # "curvature", "domain" and "switch" are never negative; "pole" and "cusp" are never zero
    node: Node
    text: str  # the fact, or the part of the function that needs it, in the user's names
    columns: tuple[str, ...]
    summed: bool = False  # whether it takes means of its array columns. If not, it must hold for each entry.


class Title(NamedTuple):
    """What the user calls a function. The engine maximises fees and limits uses, so it may take the negative."""

    role: str  # in the engine: "eta", "mu" or "phi"
    name: str  # "cost" for a negated "eta"
    variable: str
    sign: int = 1
    nonconvex: bool = False  # whether it may bend either way, and jump, as under BB

    @property
    def table(self) -> str:
        return "users" if self.variable == "y" else "classes"

    @property
    def convexity(self) -> str:
        """What it needs, as written."""
        return "concave" if (self.role == "eta") == (self.sign > 0) else "convex"


class Part(NamedTuple):
    """One of the curves that a net curve is made of, and the net curve's name for each of its columns."""

    role: str
    shape: int
    columns: tuple[tuple[str, str], ...]


class PieceSpec(NamedTuple):
    """How a function is cut. ``<name>_kinks`` and ``<name>_piece`` take the `inputs`."""

    inputs: tuple[str, ...]
    local: tuple[str, ...]  # what ``<name>_piece`` computes from a point inside a piece. The formulas take it last.
    tabled: bool  # whether each solve lists the pieces. If they are few, a pass works them out as it goes.
    switches: int  # how many curved conditions, ``<name>_switch1`` and on, have roots to search for
    needs: tuple[str, ...]  # the columns that decide the pieces
    outlines: tuple[Claim | None, ...] = ()  # the curved conditions for interval arithmetic, in a function of any shape
    stepped: bool = False  # whether ``<name>_step_kinks`` has more kinks, on each step of `floor` or `ceiling`


class IntervalForms(NamedTuple):
    """A smooth formula for interval arithmetic, without the title's sign."""

    value: Claim
    curvature: Claim  # the second derivative
    convexity: Claim | None  # what would show that it bends as in a convex problem. None if there is no need.


class Curve(NamedTuple):
    """One shape of `eta`, `mu` or `phi`. Its generated formulas carry the title's sign."""

    title: Title
    name: str
    text: str
    columns: tuple[str, ...]
    degree: int | None  # as a polynomial, when that is 2 at most
    derived: tuple[tuple[str, tuple[str, ...]], ...]  # what ``<name>_coefficient1`` and on compute, and from which
    arguments: tuple[str, ...]  # the columns, of both kinds, that its formulas take
    claims: tuple[tuple[Claim, ...], ...]  # for each smooth formula
    searched: bool  # whether the slope varies and has no inverse
    fragile: bool  # whether an overflow in one factor of the slope could be hidden by another
    pieces: PieceSpec | None = None
    parts: tuple[Part, ...] = ()
    interval_forms: tuple[IntervalForms, ...] = ()  # of each smooth formula, where it may have any shape
    through_zero: bool = False  # whether it is a slope times its variable, and nothing else
    forbids: bool = False  # whether a piece with the value `oo` forbids some amounts
    constants: tuple[tuple[str, float], ...] = ()  # columns that hold one capacity's own numbers

    @property
    def key(self) -> tuple[str, ...]:
        """Capacities that share a name differ in their columns."""
        return self.name, *self.columns

    @property
    def has_own_use(self) -> bool:
        """Whether its rows use capacity themselves. Its formulas then take two weights first."""
        return bool(self.parts)

    @property
    def stated(self) -> str:
        return f"{self.title.name} = {self.text}"


class Program(NamedTuple):
    method: str
    eta: tuple[Curve, ...]
    mu: tuple[Curve, ...]
    phi: tuple[Curve, ...]
    net: tuple[Curve, ...] = ()  # a user's fee less the price of its own use; and less mu, if it is alone in its class
    whole: bool = False  # whether the users' passes count in whole units
    uses: tuple[tuple[Curve, ...], ...] = ()  # of several capacities, each one's shapes. They share those in `phi`.
