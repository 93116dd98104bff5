"""The search on a coupled problem with curved functions."""

from __future__ import annotations

from symalloc.errors import InputError
from symalloc.numeric.certificate.coupled_problem import CoupledProblem
from symalloc.numeric.methods.interface import Request
from symalloc.numeric.methods.mixed.outcome import MixedOutcome


def search_outer(coupled_problem: CoupledProblem, request: Request) -> MixedOutcome:
    """Refuse the problem, as BB has no search for it."""
    raise InputError("BB needs a single capacity, and no limits, for curved functions.")
