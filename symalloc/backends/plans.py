"""A plan for the small re-solves of one problem: where each column goes in one store, and what is proved for it."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple, cast

import numpy as np

from symalloc.backends.links import link
from symalloc.backends.loading import Generated
from symalloc.backends.one_call import OF_CLASSES, OF_USERS, ONE_CALL, WIRES
from symalloc.backends.switching import suits_one_call
from symalloc.data.dataset import Dataset
from symalloc.data.rows import rows_read
from symalloc.data.schema import ROLES, SIDES, Source
from symalloc.errors import SymallocError
from symalloc.numeric.canonical.problem import Multipliers
from symalloc.numeric.certificate.gap import Certificate
from symalloc.numeric.engine.core import Engine
from symalloc.numeric.methods.interface import Request
from symalloc.numeric.methods.subproblem import start_from
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.presolve.result import Result
from symalloc.numeric.proofs.prover import AMOUNT, LOWER, UPPER, Box, Proof, hull_of
from symalloc.runtime.lanes import Array, Formula, Vectors
from symalloc.runtime.tolerances import FAR, LARGEST, SMALLEST

_WHOLE_LINE = (-LARGEST, LARGEST)
_SIGNS = {
    "positive": (SMALLEST, LARGEST),
    "negative": (-LARGEST, -SMALLEST),
    "nonnegative": (0.0, LARGEST),
    "nonpositive": (-LARGEST, 0.0),
}
_MARGINS = (1e6, 30.0, 1.5)  # factors around the data, within which a slope may be known not to overflow


class Place(NamedTuple):
    """A stretch of the store. `rows` are those of its column that it holds, if not all in their order."""

    cells: slice
    varies: bool
    rows: Array | None = None


class Derived(NamedTuple):
    formula: Formula
    needs: list[Place]
    place: Place


def plan_for(engine: Engine, data: Dataset) -> Plan | None:
    """None unless the problem suits one call, is proved convex, and needs no trusted range row by row."""
    if not suits_one_call(engine.program, data):
        return None
    problem = engine.check(data)
    try:
        with np.errstate(all="ignore"):
            problem.instance()
            blocks = {role: problem.blocks[role][0] for role in ROLES}
            if problem.first_unproved() or any(block.has_trusted_range for block in blocks.values()):
                return None
            return Plan(engine, data, blocks)
    except SymallocError:  # the problem's own data may be only a pattern
        return None


def _widened(ends: tuple[float, float], factor: float) -> tuple[float, float]:
    low, high = ends
    return max(min(low * factor, low / factor), -FAR), min(max(high * factor, high / factor), FAR)


def _safe_ranges(block: Block) -> Box:
    """Ranges around the data in which no factor of the slope overflows."""
    hull = hull_of(block.rows, block.curve.arguments)
    for factor in _MARGINS if block.curve.fragile else ():
        amounts, *ranges = box = [_widened(ends, factor) for ends in hull.values()]
        if not block.overflows(amounts, ranges):
            return dict(zip(hull, box, strict=True))
    return hull if block.curve.fragile else {}


class Plan:
    """It is never changed once built, so threads may share it."""

    def __init__(self, engine: Engine, data: Dataset, blocks: dict[str, Block]) -> None:
        self.data, self.size, self.group = data, 0, data.layout.groups["eta"][0]
        self.contents: list[tuple[Place, Any]] = []
        self.limits: dict[tuple[int, int], tuple[float, float]] = {}
        self.places: dict[Source, list[Place]] = defaultdict(list)  # where a column goes, first as it was given
        self.derived: list[tuple[set[Source], Derived]] = []
        self.fixed: set[Source] = set()  # what a proof or a trusted range rests on, row by row
        of_classes = {name: self._reserve(np.full(len(data.labels), np.nan)) for name in OF_CLASSES}
        of_users = {name: self._reserve(np.full(data.count, np.nan)) for name in OF_USERS}
        self.x, self.prices, self.y = of_classes["x"].cells, of_classes["prices"].cells, of_users["y"].cells
        for title, own, rows in (("classes", of_classes, None), ("users", of_users, self.group.rows)):
            for side in SIDES:
                source = data.reserved[title][side]
                own[side] = own[side]._replace(varies=data.bound(title, side).varies, rows=rows)
                if title == "users" and side in data.usages:
                    self._follow_formula(side, own[side])
                else:
                    self._fill_bound(source, own[side])
        self.sheets: list[Array] = []
        wires, bounds = {}, {"eta": (of_users["lower"], of_users["upper"])}
        for role, block in blocks.items():
            ends = bounds.get(role, (of_classes["x_min"], of_classes["x_max"]))
            sheets = self._lay_out(role, block, ends, engine.checker.prover.known(block.curve.key, block.rows))
            for name in WIRES:
                if name.startswith(role) and name in block.functions:
                    kind = name.removeprefix(f"{role}_").replace("search", "respond")
                    wires[name] = *link(block.functions[name], kind, block.ends, block.columns), *sheets
        for source, column in data.columns.items():
            if source not in self.places and type(column.values) is not Vectors:  # an infinite capacity's, say
                self._limit(self._place_of(source, None), _WHOLE_LINE)
        self.template = np.zeros(self.size + 3)
        for place, values in self.contents:
            self.template[place.cells] = values
        traits = data.form.is_equality, *(blocks[role].curve.degree is not None for role in ("mu", "phi")), 0
        self.wiring = np.array([*(wires.get(name, (0,) * 4) for name in WIRES), traits])
        self.ranges, self.sign = (
            np.array([key + ends for key, ends in self.limits.items()]).reshape(-1, 4),
            data.form.use_sign,
        )
        self.run, self.offsets = ONE_CALL[engine.program.method], self.group.segments and self.group.segments.offsets
        self.places = {source: places for source, places in self.places.items() if source not in self.fixed}

    def _reserve(self, values: Any, rows: Array | None = None) -> Place:
        place = Place(slice(self.size, self.size + np.size(values)), np.ndim(values) > 0, rows)
        self.size = place.cells.stop
        self.contents.append((place, values))
        return place

    def _limit(self, place: Place, ends: tuple[float, float]) -> None:
        stretch = place.cells.start, place.cells.stop if place.varies else place.cells.start + 1
        low, high = self.limits.get(stretch, _WHOLE_LINE)
        self.limits[stretch] = max(low, ends[0]), min(high, ends[1])

    def _place_of(self, source: Source, rows: Array | None) -> Place:
        column, places = self.data.columns[source], self.places[source]
        if not places:
            places.append(self._reserve(column.values))
        if rows is None or not column.varies:
            return places[0]
        places.append(self._reserve(column.values[rows], rows))
        return places[-1]

    def _fill_bound(self, source: Source, place: Place) -> None:
        self._place_of(source, None)
        self.places[source].append(place)
        self.contents.append((place, self.data.columns[source].at(place.rows).values))

    def _follow_formula(self, side: str, place: Place) -> None:
        """Make the users' bound on this side a derived column."""
        needs, sources = self.data.usages[side].needs[0], self.data.sources[side]
        span, end = cast(Generated, needs.span).function(), SIDES.index(side)
        inputs = [self._place_of(sources[name], rows_read(sources[name], self.group)) for name in needs.symbols]
        for own in inputs:
            self._limit(own, _WHOLE_LINE)
        self.fixed.update(sources[name] for name, _ in needs.assumed)
        self.derived.append((set(sources.values()), Derived(lambda *columns: span(*columns)[end], inputs, place)))
        self.contents.append((place, self.data.bound("users", side).at(place.rows).values))

    def _lay_out(self, role: str, block: Block, bounds: tuple[Place, Place], proof: Proof | None) -> list[int]:
        """Returns the addresses of the places of its ends and of its columns."""
        assert proof is not None
        curve, sources, group = block.curve, self.data.sources[role], self.data.layout.groups[role][0]
        own = {
            name: self._place_of(sources[name], rows_read(sources[name], group))
            if name in sources
            else self._reserve(column.values)
            for name, column in block.rows.values.items()
        }
        rests_on = {name: {sources[name]} if name in sources else set() for name in own}
        for k, (name, needs) in enumerate(curve.derived, 1):
            rests_on[name] = {source for need in needs for source in rests_on[need]}
            self.derived.append(
                (rests_on[name], Derived(block.function(f"coefficient{k}"), [own[n] for n in needs], own[name]))
            )
        titles = ("users",) if role == "eta" else ("users", "classes")
        rests_on[LOWER] = rests_on[UPPER] = {self.data.reserved[title][side] for title in titles for side in SIDES}
        rests_on[LOWER] |= {source for side in SIDES for source in self.data.sources.get(side, {}).values()}
        self.fixed.update(*(rests_on[name] for name in proof.columns))
        stated = self.data.usages[role].needs[0]
        assumed = [*stated.assumed, *((AMOUNT, assumption) for assumption in stated.variable)]
        self.fixed.update(*(rests_on[name] for name, assumption in assumed if assumption not in _SIGNS))
        ranges = [*proof.box.items(), *_safe_ranges(block).items(), *((name, _WHOLE_LINE) for name in sources)]
        for name, ends in (
            *ranges,
            *((name, _SIGNS[assumption]) for name, assumption in assumed if assumption in _SIGNS),
        ):
            for place in bounds if name == AMOUNT else [own[name]]:
                self._limit(place, ends)
        trusted = [
            place if end is bound else self._reserve(end)
            for place, bound, end in zip(bounds, block.ends, block.ends[2:], strict=False)
        ]
        if trusted != list(bounds):
            self.fixed |= rests_on[LOWER]
        for places in ([*bounds, *trusted], [own[name] for name in curve.arguments]):
            self.sheets.append(np.array([block.count, *(place.cells.start for place in places)]))
        return [sheet.ctypes.data for sheet in self.sheets[-2:]]

    def solve(self, changed: dict[Source, Any] | None, capacity: float, request: Request) -> Result | None:
        """Return the answer with these cells in place of their columns, or None if the engine must solve it."""
        if changed is None:
            return None
        store = self.template.copy()
        for source, cells in changed.items():
            places = self.places.get(source)
            if places is None or type(cells) is Vectors or (type(cells) is np.ndarray and not places[0].varies):
                return None
            for stretch, _, rows in places:
                store[stretch] = cells[rows] if rows is not None and type(cells) is np.ndarray else cells
        for sources, derived in self.derived:
            if not sources.isdisjoint(changed):
                with np.errstate(all="ignore"):
                    store[derived.place.cells] = derived.formula(*[store[own.cells] for own in derived.needs])
        return self._solved(store, capacity, request.tol, request.start)

    def _solved(self, store: Array, capacity: float, tol: float, start: Multipliers | None) -> Result | None:
        price, class_prices = start_from(start, len(self.data.labels))
        if class_prices is not None:
            store[self.prices] = class_prices
        store[-3], store[-2], store[-1] = self.sign * capacity, tol, price
        found = self.run(store, self.wiring, self.offsets, self.ranges)
        if found is None:
            return None
        (figures, price, iterations, passes), y = found, store[self.y]
        if self.group.rows is not None:
            y[self.group.rows] = y.copy()
        certificate = Certificate._make((store[self.x], *figures, (), (), ()))
        return Result(y, store[self.prices], np.array([price]), certificate, None, iterations, passes)
