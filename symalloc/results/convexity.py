"""Describe a nonconvex function: where it is convex or concave, and its concave envelope.

Both come from samples, so they serve explanations and plots, and prove nothing.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symalloc.data.rows import format_amount
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.crossings import sample_points
from symalloc.numeric.passes.kinks import interior
from symalloc.runtime.bracket import search
from symalloc.runtime.lanes import Array, take

MOST_DESCRIBED = 5  # rows
MOST_STRETCHES = 8  # of one row
SAMPLES = 513  # on each piece


class _Stretch(NamedTuple):
    """A range of amounts on which a function is "convex", "concave", "affine" or "forbidden"."""

    low: float
    high: float
    kind: str

    def in_words(self) -> str:
        low, high = (format_amount(float(f"{end:.6g}")) for end in (self.low, self.high))
        return f"{self.kind} from {low} to {high}"


def _stretches(listing: Block, piece: int) -> Iterator[_Stretch]:
    """Yield the stretches of one piece, which meet at its inflection points."""
    low, high = (float(bound[piece]) for bound in listing.bounds())
    cells = take(listing.columns, piece)

    def curvature_sign(at: Array) -> Array:
        _, curvature = listing.function("slopes")(at, *cells)
        return np.sign(np.nan_to_num(listing.curve.title.sign * curvature + 0.0 * at))

    if np.isinf(listing.function("value")(interior(low, high), *cells)):
        yield _Stretch(low, high, "forbidden")
        return
    at = np.unique(sample_points(np.array([low]), np.array([high]), SAMPLES)[0])[1:-1]
    signs = curvature_sign(at)
    at = at[signs != 0.0]
    signs = signs[signs != 0.0]
    if not len(at):
        yield _Stretch(low, high, "affine")
        return
    changes = np.flatnonzero(signs[1:] != signs[:-1])

    def side_of_inflection(y: Array) -> Array:
        return np.where(curvature_sign(y) == signs[changes], np.inf, -np.inf)

    inflections = search(side_of_inflection, at[changes], at[changes + 1], at[changes])
    kinds = np.where(signs[np.append(changes, -1)] > 0, "convex", "concave")
    yield from map(_Stretch, [low, *inflections], [*inflections, high], kinds)


def convexity_in_words(block: Block) -> Iterator[str]:
    """Yield a sentence for each of the block's first rows, which says where its function is convex or concave."""
    listing = block if block.curve.pieces is None else block.listing()
    row_of_piece = np.arange(block.count) if listing is block else block.pieces.parents
    rows = np.arange(block.count) if block.rows.positions is None else block.rows.positions.argsort()
    for row in rows[:MOST_DESCRIBED]:
        pieces = np.flatnonzero(row_of_piece == row).tolist()
        stretches = itertools.chain.from_iterable(_stretches(listing, piece) for piece in pieces)
        words = [stretch.in_words() for stretch in itertools.islice(stretches, MOST_STRETCHES + 1)]
        if len(words) > MOST_STRETCHES:
            words[-1] = "and so on"
        yield f"In row {block.rows.named(row)!r} it is {', '.join(words)}."
    if block.count > MOST_DESCRIBED:
        yield f"Each solve works out the same for all {block.count:,} rows."


def envelope(at: Array, values: Array) -> tuple[Array, Array]:
    """Return the vertices of the least concave function above these points, whose amounts `at` are ascending."""
    finite = np.isfinite(values)
    hull: list[tuple[float, float]] = []
    for y, value in zip(at[finite], values[finite], strict=True):
        while len(hull) > 1:
            (left, left_value), (middle, middle_value) = hull[-2:]
            if (middle_value - left_value) * (y - left) > (value - left_value) * (middle - left):
                break
            hull.pop()  # the middle point is not above the chord
        hull.append((y, value))
    return np.array([y for y, _ in hull]), np.array([value for _, value in hull])
