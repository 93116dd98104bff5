"""Cutting variables at their breakpoints, so that each piece is a smooth variable of its own.

A row's amount is the sum of its pieces' amounts. The piece nearest to zero holds an amount in the row's own terms.
Each piece above it holds what is taken beyond its start, and each piece below what is given up below its end.
Since fees are concave and uses convex, filling the pieces out of order never pays, and the optimum is unchanged.
"""

from __future__ import annotations

import numpy as np

from symalloc.numeric.methods.several.variables import FunctionGroup, Variables
from symalloc.numeric.passes.functions import Function
from symalloc.numeric.passes.kinks import interior
from symalloc.runtime.lanes import Array


def _functions_in(group: FunctionGroup) -> list[Function]:
    return [function for function in (group.objective, *group.curved_uses.values()) if function is not None]


def has_breakpoints(variables: Variables) -> bool:
    functions = [function for group in variables.groups for function in _functions_in(group)]
    return any(block.around is not None for function in functions for block in function.blocks)


def _piece_starts(variables: Variables) -> tuple[Array, Array]:
    """Return the parent and the start of every piece, in order."""
    all_parents = [np.arange(variables.count)]
    all_starts = [variables.lower]
    for group in variables.groups:
        for function in _functions_in(group):
            for block, places in zip(function.blocks, function.places, strict=True):
                if block.around is not None:
                    pieces = block.pieces
                    parents = group.place.start + (pieces.parents if places is None else places[pieces.parents])
                    is_inside = (pieces.lower > variables.lower[parents]) & (pieces.lower < variables.upper[parents])
                    all_parents.append(parents[is_inside])
                    all_starts.append(pieces.lower[is_inside])
    parents = np.concatenate(all_parents)
    starts = np.concatenate(all_starts)
    order = np.lexsort((starts, parents)) if len(all_starts) > 2 else parents.argsort(kind="stable")
    parents = parents[order]
    starts = starts[order]
    is_new = np.append(True, (parents[1:] != parents[:-1]) | (starts[1:] != starts[:-1]))
    return parents[is_new], starts[is_new]


def _cut(variables: Variables) -> Variables:
    """Return a variable for each piece."""
    parents, starts = _piece_starts(variables)
    is_last = np.append(parents[1:] != parents[:-1], True)
    ends = np.where(is_last, variables.upper[parents], np.roll(starts, -1))
    anchors = np.clip(0.0, variables.lower, variables.upper)[parents]
    holds_anchor = (starts <= anchors) & ((anchors < ends) | is_last)
    offsets = np.where(holds_anchor, 0.0, np.clip(anchors, starts, ends))

    groups = []
    constants = variables.constants.copy()
    for group in variables.groups:
        place = slice(*parents.searchsorted([group.place.start, group.place.stop]).tolist())
        chosen = parents[place] - group.place.start
        objective = None if group.objective is None else group.objective.subset(chosen)
        uses = {line: function.subset(chosen) for line, function in group.curved_uses.items()}
        groups.append(FunctionGroup(place, objective, group.sign, uses))
        for line, function in uses.items():  # The use at a breakpoint would count in both of its pieces.
            inside = np.where(holds_anchor[place], interior(starts[place], ends[place]), offsets[place])
            constants[0, line] -= function.at(inside)["value"][~holds_anchor[place]].sum()

    bounds = starts - offsets, ends - offsets
    pieces = Variables(bounds, variables.slopes[parents], variables.matrix.repeated(parents), groups, constants)
    pieces.offsets = offsets
    pieces.piece_ends = starts, ends
    pieces.parents = parents
    pieces.whole = variables
    return pieces


def _with_affine_parts_folded(variables: Variables) -> Variables:
    """Move each function that the data makes affine on all its pieces into the slopes, or into the matrix."""
    offsets = np.zeros(variables.count) if variables.offsets is None else variables.offsets
    inside = interior(*((variables.lower, variables.upper) if variables.offsets is None else variables.piece_ends))
    nearest_zero = np.clip(0.0, variables.lower, variables.upper)
    slopes = variables.slopes.copy()
    matrix = variables.matrix
    constants = variables.constants.copy()
    groups = []
    for group in variables.groups:
        place = group.place
        objective = group.objective
        if objective is not None and not (points := objective.measured_at(inside[place]))["curved"].any():
            slopes[place] += group.sign * np.where(variables.is_movable[place], points["right"], 0.0)
            objective = None
        uses = {}
        for line, function in group.curved_uses.items():
            points = function.measured_at(inside[place])
            if points["curved"].any():
                uses[line] = function
                continue
            entries = matrix.dense[line].copy()
            entries[place] = np.where(variables.is_movable[place], points["right"], 0.0)
            matrix = matrix.with_lines(line, entries)
            values = function.at(nearest_zero[place] + offsets[place])["value"]
            constants[0, line] += (values - entries[place] * nearest_zero[place]).sum()
        groups.append(FunctionGroup(place, objective, group.sign, uses))
    folded = Variables((variables.lower, variables.upper), slopes, matrix, groups, constants)
    if variables.offsets is not None:
        folded.offsets = variables.offsets
        folded.piece_ends = variables.piece_ends
        folded.parents = variables.parents
        folded.whole = variables.whole
    return folded


def in_smooth_pieces(variables: Variables) -> Variables:
    """Return the same problem in smooth variables. It has no groups if it is a linear programme."""
    if not variables.groups:
        return variables
    return _with_affine_parts_folded(_cut(variables) if has_breakpoints(variables) else variables)


def rejoined(variables: Variables, amounts: Array) -> Array:
    """Return the amounts of the rows whose pieces hold these amounts. A row on a breakpoint is exactly there."""
    if variables.offsets is None:
        return amounts
    starts, ends = variables.piece_ends
    parents = variables.parents
    is_full = amounts >= variables.upper
    positions = np.where(is_full, ends, np.where(amounts <= variables.lower, starts, amounts + variables.offsets))

    # The amount lies in the row's first piece that is not full, unless tied pieces are filled out of order.
    numbers = np.arange(variables.count)
    is_last = np.append(parents[1:] != parents[:-1], True)
    firsts = np.flatnonzero(np.roll(is_last, 1))
    marginal = np.minimum.reduceat(np.where(is_full & ~is_last, variables.count, numbers), firsts)
    beyond = np.where(numbers > marginal[parents], amounts - variables.lower, 0.0)
    joined = positions[marginal] + np.bincount(parents, beyond)
    return joined.clip(variables.whole.lower, variables.whole.upper)
