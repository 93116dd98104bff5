"""Adapts a curve that several capacities share to one of them: the same generated functions, on its own columns."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any

from symalloc.runtime.program import BRANCH, Claim, Curve, IntervalForms, Node
from symalloc.symbolic.model.sharing import Member


class _Renamer:
    """A map from the column names of a shared curve to those of one capacity's use."""

    def __init__(self, member: Member) -> None:
        self._names = {BRANCH: BRANCH, **member.names}
        self._taken = set(member.names.values())
        self._nodes: dict[int, Node] = {}  # nodes share parts, and are evaluated by identity, so they must stay shared

    def name(self, shared: str) -> str:
        """Return the capacity's name for a column. A derived column gains underscores if its name is taken there."""
        if shared not in self._names:
            candidates = (shared + "_" * k for k in itertools.count())
            self._names[shared] = next(name for name in candidates if name not in self._taken)
            self._taken.add(self._names[shared])
        return self._names[shared]

    def names(self, shared: Iterable[str]) -> tuple[str, ...]:
        return tuple(map(self.name, shared))

    def node(self, node: Any) -> Any:
        """Return a claim's node, or an operand of one, with its columns renamed."""
        if type(node) is list:  # the columns of a mean
            return list(self.names(node))
        if type(node) is not tuple:
            return node
        if id(node) not in self._nodes:
            operation, *operands = node
            if operation == "column":
                self._nodes[id(node)] = (operation, *self.names(operands))
            else:
                self._nodes[id(node)] = tuple(map(self.node, node))
        return self._nodes[id(node)]

    def claim(self, claim: Claim) -> Claim:
        return claim._replace(node=self.node(claim.node), columns=self.names(claim.columns))

    def optional_claim(self, claim: Claim | None) -> Claim | None:
        return None if claim is None else self.claim(claim)

    def interval_forms(self, forms: IntervalForms) -> IntervalForms:
        return IntervalForms(self.claim(forms.value), self.claim(forms.curvature), self.optional_claim(forms.convexity))


def curve_of(member: Member, curve: Curve, text: str) -> Curve:
    """Return the shared curve in one capacity's column names, with that capacity's constants and formula `text`."""
    rename = _Renamer(member)
    pieces = curve.pieces
    if pieces is not None:
        pieces = pieces._replace(
            inputs=rename.names(pieces.inputs),
            local=rename.names(pieces.local),
            needs=rename.names(pieces.needs),
            outlines=tuple(map(rename.optional_claim, pieces.outlines)),
        )
    return curve._replace(
        text=text,
        columns=rename.names(curve.columns),
        derived=tuple((rename.name(name), rename.names(needs)) for name, needs in curve.derived),
        arguments=rename.names(curve.arguments),
        claims=tuple(tuple(map(rename.claim, claims)) for claims in curve.claims),
        pieces=pieces,
        interval_forms=tuple(map(rename.interval_forms, curve.interval_forms)),
        constants=tuple((rename.name(name), value) for name, value in member.constants.items()),
    )
