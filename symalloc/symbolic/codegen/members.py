"""A shared curve as one capacity reads it: the same generated functions, on that capacity's own columns."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any

from symalloc.runtime.program import BRANCH, Curve, Node
from symalloc.symbolic.model.sharing import Member


def curve_of(member: Member, curve: Curve, text: str) -> Curve:
    taken, names = set(member.names.values()), {BRANCH: BRANCH, **member.names}

    def own(name: str) -> str:
        """A name that was made up for the shared curve gives way to a column of this use."""
        if name not in names:
            names[name] = next(name + "_" * k for k in itertools.count() if name + "_" * k not in taken)
            taken.add(names[name])
        return names[name]

    def all_own(given: Iterable[str]) -> tuple[str, ...]:
        return tuple(map(own, given))

    nodes: dict[int, Node] = {}  # they share parts, and are evaluated by identity

    def own_node(node: Any) -> Any:
        if type(node) is not tuple:
            return list(all_own(node)) if type(node) is list else node
        if id(node) not in nodes:
            nodes[id(node)] = ("column", own(node[1])) if node[0] == "column" else tuple(map(own_node, node))
        return nodes[id(node)]

    pieces = curve.pieces and curve.pieces._replace(
        inputs=all_own(curve.pieces.inputs), local=all_own(curve.pieces.local), needs=all_own(curve.pieces.needs)
    )
    return curve._replace(
        text=text,
        columns=all_own(curve.columns),
        derived=tuple((own(name), all_own(needs)) for name, needs in curve.derived),
        arguments=all_own(curve.arguments),
        claims=tuple(
            tuple(claim._replace(node=own_node(claim.node), columns=all_own(claim.columns)) for claim in claims)
            for claims in curve.claims
        ),
        pieces=pieces,
        constants=tuple((own(name), value) for name, value in member.constants.items()),
    )
