"""Where a function of any shape bends which way, and its envelope. Samples decide these, so they only describe."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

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


def _stretches(listing: Block, piece: int) -> Iterator[tuple[float, float, str]]:
    (low, high), sign = (float(bound[piece]) for bound in listing.bounds()), listing.curve.title.sign
    row = take(listing.columns, piece)

    def bend(at: Array) -> Array:
        return np.sign(np.nan_to_num(sign * listing.function("slopes")(at, *row)[1] + 0.0 * at))

    if np.isinf(listing.function("value")(interior(low, high), *row)):
        yield low, high, "forbidden"
        return
    at = np.unique(sample_points(np.array([low]), np.array([high]), SAMPLES)[0])[1:-1]
    at, signs = at[bend(at) != 0.0], bend(at)[bend(at) != 0.0]
    turns = np.flatnonzero(signs[1:] != signs[:-1])
    roots = search(lambda y: np.where(bend(y) == signs[turns], np.inf, -np.inf), at[turns], at[turns + 1], at[turns])
    kinds = np.where(signs[np.append(turns, -1)] > 0, "convex", "concave") if len(at) else ["affine"]
    yield from zip([low, *roots], [*roots, high], kinds, strict=True)


def bends_in_words(block: Block) -> Iterator[str]:
    listing = block if block.curve.pieces is None else block.listing()
    parents = np.arange(block.count) if listing is block else block.pieces.parents
    rows = np.arange(block.count) if block.rows.positions is None else block.rows.positions.argsort()
    for row in rows[:MOST_DESCRIBED]:
        stretches = (own for piece in np.flatnonzero(parents == row).tolist() for own in _stretches(listing, piece))
        found = list(itertools.islice(stretches, MOST_STRETCHES + 1))
        words = [
            f"{kind} from {format_amount(float(f'{low:.6g}'))} to {format_amount(float(f'{high:.6g}'))}"
            for low, high, kind in found
        ]
        more = ", and so on" * (len(words) > MOST_STRETCHES)
        yield f"In row {block.rows.named(row)!r} it is {', '.join(words[:MOST_STRETCHES])}{more}."
    if block.count > MOST_DESCRIBED:
        yield f"Each solve works out the same for all {block.count:,} rows."


def envelope(at: Array, values: Array) -> tuple[Array, Array]:
    """The least concave curve above these points, which are ascending."""
    hull: list[tuple[float, float]] = []
    for y, value in zip(at[np.isfinite(values)], values[np.isfinite(values)], strict=True):
        while len(hull) > 1:
            (a, first), (b, second) = hull[-2:]
            if (second - first) * (y - a) > (value - first) * (b - a):
                break
            hull.pop()
        hull.append((y, value))
    return np.array([y for y, _ in hull]), np.array([value for _, value in hull])
