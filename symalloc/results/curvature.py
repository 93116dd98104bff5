"""The curvature that `Solver.terms` reports, which is the one that a function has and not the one that it needs."""

from __future__ import annotations

import numpy as np

from symalloc.backends.loading import load
from symalloc.data.dataset import Dataset
from symalloc.errors import ConvexityError, SymallocError
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.crossings import sample_points
from symalloc.numeric.proofs.checker import Checker
from symalloc.results.rebuilding import blocks_of_shapes
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import SETTLED
from symalloc.symbolic.analysis.derive import Derivation
from symalloc.symbolic.analysis.evaluation import evaluate
from symalloc.symbolic.analysis.terms import Term, term_of
from symalloc.symbolic.codegen.source import Model

SAMPLED_ROWS = 64
SAMPLED_AMOUNTS = 129  # in each row
_OPPOSITE = {"concave": "convex", "convex": "concave"}


def _curvatures_seen(amounts: Array, values: Array) -> set[str]:
    """Return which of "convex" and "concave" the samples show. Each line of the arrays is one row's, in order."""
    left, middle, right = values[:, :-2], values[:, 1:-1], values[:, 2:]
    share = (amounts[:, 1:-1] - amounts[:, :-2]) / (amounts[:, 2:] - amounts[:, :-2])
    above_chord = middle - ((1 - share) * left + share * right)
    rounding = SETTLED * (np.abs(left) + np.abs(middle) + np.abs(right))
    # A value near a root may be all rounding, so its neighbours alone do not show how large that is.
    rounding += SETTLED * np.median(np.nan_to_num(np.abs(values), posinf=0.0), axis=1, keepdims=True)
    seen = {"concave": above_chord > rounding, "convex": above_chord < -rounding}
    return {curvature for curvature, where in seen.items() if where.any()}


def _seen_on_rows(block: Block) -> set[str]:
    """Return the curvatures that a function shows on the bounds of some evenly spread rows."""
    chosen = np.unique(np.linspace(0, block.count - 1, SAMPLED_ROWS).astype(int))
    sample = Block(block.curve, block.functions, block.rows.subset(chosen))
    amounts = np.sort(sample_points(*sample.bounds(), SAMPLED_AMOUNTS))
    values = np.stack([sample.written_values(np.ascontiguousarray(at)) for at in amounts.T], axis=1)
    return _curvatures_seen(amounts, block.curve.title.sign * values)


def _seen_on_any_data(derivation: Derivation) -> set[str]:
    """Return the curvatures that a function shows on made-up amounts and columns, of either sign."""
    shape = derivation.shape
    if shape.vectors:
        return set()
    random = np.random.default_rng(0)
    symbols = sorted(derivation.whole.free_symbols, key=str)
    columns = {symbol: random.normal(0.0, 2.0, (SAMPLED_ROWS, 1)) for symbol in symbols}
    amounts = np.tile(np.sinh(np.linspace(-8.0, 8.0, SAMPLED_AMOUNTS)), (SAMPLED_ROWS, 1))
    return _curvatures_seen(amounts, evaluate(derivation.whole, columns | {shape.variable: amounts}) + 0.0 * amounts)


def _curvature(model: Model, derivation: Derivation, block: Block | None) -> str:
    """Return the curvature that the problem needs of a function, unless that is shown to be false.

    The problem's own rows decide. Where they cannot, it must be false on any data.
    """
    needed = derivation.shape.title.convexity
    opposite = _OPPOSITE[needed]
    if block is not None and np.less(*block.bounds()).any():
        try:
            Checker().check([block], load(model.code.source("numpy"), "numpy"))
        except ConvexityError:
            return opposite if _seen_on_rows(block) == {opposite} else "any"
        except SymallocError:  # the rows are at fault in some other way
            pass
        else:
            return needed
    return opposite if _seen_on_any_data(derivation) == {opposite} else needed


def checked_terms(model: Model, data: Dataset, on_dask: bool) -> tuple[Term, ...]:
    """Return the term of each of a model's shapes, with the curvature that it has on this data."""
    terms = []
    with np.errstate(all="ignore"):
        for derivation, block in zip(model.derivations, blocks_of_shapes(model, data, on_dask), strict=True):
            term = term_of(derivation)
            if term.curvature in _OPPOSITE:
                term = term._replace(curvature=_curvature(model, derivation, block))
            terms.append(term)
    return tuple(terms)
