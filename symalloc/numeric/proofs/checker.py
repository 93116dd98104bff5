"""Running all the checks of a function on its rows: of its domain, its curvature and its breakpoints.

The dual bound is valid only for real, concave fees and convex costs, so no solve is certified without these checks.
"""

from __future__ import annotations

import math

from symalloc.errors import ConvexityError, DomainError
from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.proofs.breakpoints import check_breakpoints
from symalloc.numeric.proofs.prover import Prover

Refusal = ConvexityError | DomainError


def _precedence(error: Refusal) -> tuple[bool, float]:
    """Return a key that puts a fault in the domain before one in the curvature, and then the first row."""
    return not isinstance(error, DomainError), error.row if type(error.row) is int else math.inf


class Checker:
    """A checker proves the claims of blocks. A `lenient` one goes on, uncertified, where curvature is refuted."""

    def __init__(self, prover: Prover | None = None, lenient: bool = False) -> None:
        self.prover = prover or Prover()
        self.lenient = lenient

    def check(self, blocks: list[Block], backend: Backend) -> list[str]:
        """Raise the first refusal among the blocks of one function, or else return what is undecided."""
        undecided: list[str] = []
        refusals: list[Refusal] = []
        for block in blocks:
            try:
                message = self.prover.check(block)
                if message is not None:
                    undecided.append(message)
            except (ConvexityError, DomainError) as error:
                refusals.append(error)
            needs_continuity = block.around is not None and not block.curve.title.nonconvex
            if needs_continuity and not any(isinstance(error, DomainError) for error in refusals):
                try:
                    check_breakpoints(block, backend)
                except ConvexityError as error:
                    refusals.append(error)
        first = min(refusals, key=_precedence, default=None)
        if first is not None and (not self.lenient or isinstance(first, DomainError)):
            raise first
        return [*undecided, *map(str, refusals)]
