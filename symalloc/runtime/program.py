"""A compiled model as plain data: all that a solve needs to know about the formulas, without SymPy.

A `Program` holds a `Curve` for each shape of the fee, the cost and the use. A curve names its generated functions,
and lists the claims that must be proved on each solve's data. It all pickles, and its ``repr`` is the Python that
rebuilds it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

Node = tuple[Any, ...]  # an expression for interval arithmetic: (operation, *operands)
MIDDLE = "_middle"  # the name, in generated code, of a point inside a piece
BRANCH = "_branch"  # the name of the index that says which of a function's smooth formulas holds on a piece


class Claim(NamedTuple):
    """A fact about the sign of an expression, which must hold for all amounts inside each row's bounds."""

    kind: str  # "curvature", "domain" and "switch" are never negative; "pole" and "cusp" are never zero
    node: Node
    text: str  # the fact, or the part of the function that needs it, in the user's names
    columns: tuple[str, ...]
    summed: bool = False  # whether it takes means of its array columns. If not, it must hold for each entry.


class Title(NamedTuple):
    """What the user calls a function, and how it maps to the engine's form.

    The engine maximises fees and limits uses from above, so it may work with the negative of what the user wrote.
    """

    role: str  # in the engine: "eta", "mu" or "phi"
    name: str  # "cost" for a negated "eta"
    variable: str
    sign: int = 1  # -1 if the generated code negates the function
    nonconvex: bool = False  # whether its curvature may have either sign, and it may jump, as under BB

    @property
    def table(self) -> str:
        """The name of the table that has one row for each value of the variable."""
        return "users" if self.variable == "y" else "classes"

    @property
    def convexity(self) -> str:
        """The convexity that the function needs as the user wrote it, for the problem to be convex."""
        return "concave" if (self.role == "eta") == (self.sign > 0) else "convex"


class Part(NamedTuple):
    """One of the curves that a net curve is made of, and the net curve's name for each of its columns."""

    role: str
    shape: int
    columns: tuple[tuple[str, str], ...]


class PieceSpec(NamedTuple):
    """How a piecewise function is divided into smooth pieces.

    The generated functions ``<name>_kinks`` and ``<name>_piece`` take the columns in `inputs`.
    """

    inputs: tuple[str, ...]
    local: tuple[str, ...]  # what ``<name>_piece`` computes from a point inside a piece. The formulas take it last.
    tabled: bool  # whether each solve lists the pieces. If they are few, a pass works them out as it goes.
    switches: int  # how many conditions, ``<name>_switch1`` and on, have roots with no formula, which are searched for
    needs: tuple[str, ...]  # the columns that decide the pieces
    outlines: tuple[Claim | None, ...] = ()  # in a nonconvex function, those conditions for interval arithmetic
    stepped: bool = False  # whether ``<name>_step_kinks`` has more kinks, on each step of `floor` or `ceiling`


class IntervalForms(NamedTuple):
    """A smooth formula in the form that interval arithmetic evaluates, without the title's sign."""

    value: Claim
    curvature: Claim  # the second derivative
    convexity: Claim | None  # what would show that its curvature suits a convex problem; None if that needs no proof


class Curve(NamedTuple):
    """One shape of `eta`, `mu` or `phi`, as a solve sees it. Its generated formulas carry the title's sign."""

    title: Title
    name: str  # the prefix of its generated functions, as in ``<name>_value``
    text: str  # the formula as the user wrote it
    columns: tuple[str, ...]  # those that it reads from the data
    degree: int | None  # as a polynomial, when that is 2 at most
    derived: tuple[tuple[str, tuple[str, ...]], ...]  # what ``<name>_coefficient1`` and on compute, and from which
    arguments: tuple[str, ...]  # the columns, read or derived, that its formulas take
    claims: tuple[tuple[Claim, ...], ...]  # for each smooth formula
    searched: bool  # whether a best response needs a search, as the slope varies and has no closed-form inverse
    fragile: bool  # whether an overflow in one factor of the slope could be hidden by another
    pieces: PieceSpec | None = None
    parts: tuple[Part, ...] = ()  # of a net curve, the curves that it combines
    interval_forms: tuple[IntervalForms, ...] = ()  # of each smooth formula, if the function may be nonconvex
    through_zero: bool = False  # whether it is a slope times its variable, and nothing else
    forbids: bool = False  # whether a piece with the value `oo` forbids some amounts
    constants: tuple[tuple[str, float], ...] = ()  # columns that hold one capacity's own numbers

    @property
    def key(self) -> tuple[str, ...]:
        """What identifies the curve. Capacities that share a shape have one name, but differ in their columns."""
        return self.name, *self.columns

    @property
    def has_own_use(self) -> bool:
        """Whether its rows use capacity themselves. Its formulas then take weights on the fee and use first."""
        return bool(self.parts)

    @property
    def stated(self) -> str:
        """The function as an equation for messages, such as ``eta = w*log(y)``."""
        return f"{self.title.name} = {self.text}"


class Program(NamedTuple):
    """The method that was selected, and the curves of each role, one for each shape."""

    method: str
    eta: tuple[Curve, ...]
    mu: tuple[Curve, ...]
    phi: tuple[Curve, ...]
    net: tuple[Curve, ...] = ()  # a user's fee less the price of its own use; and less mu, if it is alone in its class
    whole: bool = False  # whether the users' passes count in whole units
    uses: tuple[tuple[Curve, ...], ...] = ()  # of several capacities, each one's shapes. They share those in `phi`.
