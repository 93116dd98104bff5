"""Merge the menus of a core that are copies of each other, so that HiGHS searches for counts and not for who gets what.

Copies have the same reduced costs, so a core holds all of them or none. A whole amount outside any menu that has two
values is a menu of one option. Any counts that fit the merged menu can be dealt out again, one unit to each copy.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.methods.mixed.affine import Core
from symalloc.numeric.methods.mixed.highs import MixedProgramme
from symalloc.numeric.methods.mixed.menus import Menus
from symalloc.runtime.lanes import Array

LARGEST_COMPARISON = 20_000_000  # cells in a dense table of the options or of the menus


class MergedCore(NamedTuple):
    """A core in which the first copy of each menu stands for all. Its amounts are in the order of their menus."""

    programme: MixedProgramme
    core: Core
    first_options: Array  # for each merged amount, the first merged amount of its menu
    is_option: Array  # for each merged amount, whether it is a count, and not an amount as it was
    places: Array  # for each amount of `core`, the merged amount that it is part of
    copy_numbers: Array  # for each amount of `core`, which copy its menu is, from 0

    def own_amounts(self, amounts: Array) -> Array:
        """Return the merged amounts, given those of the whole programme."""
        return np.bincount(self.places, self.core.own_amounts(amounts), len(self.first_options))

    def all_amounts(self, own_amounts: Array) -> Array:
        """Return the amounts of the whole programme. A menu's options take its copies in turn."""
        counts = np.where(self.is_option, own_amounts - self.programme.lower, 0.0)
        before = np.cumsum(counts) - counts
        first_copies = before - before[self.first_options]
        turns = self.copy_numbers - first_copies[self.places]
        dealt = self.core.programme.lower + ((turns >= 0) & (turns < counts[self.places]))
        return self.core.all_amounts(np.where(self.is_option[self.places], dealt, own_amounts[self.places]))


def _kinds_of_lines(table: Array) -> Array:
    """Return a number for each line of a table, which equal lines share."""
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


def _ranks_among_equals(keys: Array) -> Array:
    """Return for each key how many equal ones come before it."""
    order = np.argsort(keys, kind="stable")
    ranks = np.empty(len(keys), np.int64)
    ranks[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return ranks


def with_copies_merged(core: Core, menus: Menus) -> Core | MergedCore:
    """Return the core with its copies merged, or as it is if it has none."""
    programme = core.programme
    count = len(programme.gains)
    is_menu_line = np.isin(core.lines, menus.lines)
    if not 0 < count * (1 + np.count_nonzero(~is_menu_line)) <= LARGEST_COMPARISON:
        return core
    menu_lines = np.flatnonzero(is_menu_line)
    entries = programme.matrix[menu_lines].tocoo()
    line_of = np.full(count, -1)
    line_of[entries.col] = menu_lines[entries.row]
    is_option = (line_of >= 0) | (programme.is_whole & (programme.upper - programme.lower == 1.0))

    least = np.append(programme.least, 0.0)[line_of]
    own_marks = np.where(is_option, np.where(line_of >= 0, -1, -2), np.arange(count))
    uses = programme.matrix[np.flatnonzero(~is_menu_line)].toarray()
    option_kinds = _kinds_of_lines(np.transpose([own_marks, least, programme.gains, programme.lower, *uses]))
    if option_kinds.max() + 1 == count:
        return core

    owners = np.unique(np.where(line_of >= 0, line_of, -1 - np.arange(count)), return_inverse=True)[1]
    by_kind = np.argsort(option_kinds, kind="stable")
    slots = np.empty(count, np.int64)
    slots[by_kind] = _ranks_among_equals(owners[by_kind])
    shape = owners.max() + 1, slots.max() + 1
    if shape[0] * shape[1] > LARGEST_COMPARISON:
        return core
    contents = np.full(shape, -1)
    contents[owners, slots] = option_kinds
    menu_kinds = _kinds_of_lines(contents)
    copy_numbers = _ranks_among_equals(menu_kinds)[owners]
    kinds = menu_kinds[owners]
    places = np.unique(kinds * shape[1] + slots, return_inverse=True)[1]
    copies = np.bincount(places)
    kept = np.empty(len(copies), np.int64)
    kept[places[copy_numbers == 0]] = np.flatnonzero(copy_numbers == 0)

    line_copies = np.ones(len(is_menu_line))
    line_copies[line_of[line_of >= 0]] = 0.0
    is_in_line = line_of[kept] >= 0
    line_copies[line_of[kept][is_in_line]] = copies[is_in_line]
    lines = np.flatnonzero(line_copies)
    merged = MixedProgramme(
        programme.gains[kept],
        programme.matrix[lines][:, kept],
        programme.least[lines] * line_copies[lines],
        programme.most[lines] * line_copies[lines],
        programme.lower[kept] * copies,
        np.where(is_option, programme.lower + 1.0, programme.upper)[kept] * copies,
        programme.is_whole[kept],
        programme.constant,
    )
    return MergedCore(merged, core, np.searchsorted(kinds[kept], kinds[kept]), is_option[kept], places, copy_numbers)
