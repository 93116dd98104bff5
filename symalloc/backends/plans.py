"""A plan for the small re-solves of one problem, each of which is one call of machine code (see `one_call`).

That call reads and writes one array of floats, the store. The plan records where each column lies in the store, and the
range of values within which the convexity proofs of the first data still hold. A re-solve copies the store, writes its
new columns there, and makes the call, which checks those ranges. If anything falls outside the plan, the engine solves
the problem instead.
"""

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

_ANY_FINITE = (-LARGEST, LARGEST)
_RANGES_OF_SIGNS = {
    "positive": (SMALLEST, LARGEST),
    "negative": (-LARGEST, -SMALLEST),
    "nonnegative": (0.0, LARGEST),
    "nonpositive": (-LARGEST, 0.0),
}
_WIDENINGS = (1e6, 30.0, 1.5)  # factors around the data, within which a slope may be known not to overflow
_SCALARS = (_CAPACITY, _TOLERANCE, _FIRST_PRICE) = range(-3, 0)  # the positions of the store's last entries
_NO_WIRE = (0, 0, 0, 0)  # the row of the wiring for a pass that the model does not have


class Place(NamedTuple):
    """A slice of the store that holds one column."""

    cells: slice
    varies: bool  # whether each row has its own value
    rows: Array | None = None  # the rows of the column that it holds; None for all of them, in order


class Derived(NamedTuple):
    """A column of the store that a formula computes from others."""

    formula: Formula
    inputs: list[Place]
    place: Place


def plan_for(engine: Engine, data: Dataset) -> Plan | None:
    """Return a plan, or None if the problem cannot have one.

    It must suit one call and be proved convex, and no block may need a trusted range row by row.
    """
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
    """Return the range with each end moved outward by a factor, which keeps its sign."""
    low, high = ends
    return max(min(low * factor, low / factor), -FAR), min(max(high * factor, high / factor), FAR)


def _safe_ranges(block: Block) -> Box:
    """Return ranges around the data in which no factor of the slope overflows, if that could go unnoticed."""
    hull = hull_of(block.rows, block.curve.arguments)
    if not block.curve.fragile:
        return {}
    for factor in _WIDENINGS:
        box = [_widened(ends, factor) for ends in hull.values()]
        amounts, *ranges = box
        if not block.overflows(amounts, ranges):
            return dict(zip(hull, box, strict=True))
    return hull


class Plan:
    """The layout of one problem's store, and the links to its passes. It never changes, so threads may share it."""

    def __init__(self, engine: Engine, data: Dataset, blocks: dict[str, Block]) -> None:
        self.data = data
        self.group = data.layout.groups["eta"][0]  # the only group of users
        self.size = 0  # of the part of the store that is reserved so far
        self.contents: list[tuple[Place, Any]] = []  # the problem's own values
        self.limits: dict[tuple[int, int], tuple[float, float]] = {}  # the range allowed in each slice of the store
        self.places: dict[Source, list[Place]] = defaultdict(list)  # a column's copies; the first is in its own order
        self.derived: list[tuple[set[Source], Derived]] = []  # each with the columns that it depends on
        self.fixed: set[Source] = set()  # the columns that a proof or a trusted range rests on, row by row
        self.sheets: list[Array] = []  # the wiring has only their addresses, so this keeps them alive

        of_classes = {name: self._reserve(np.full(len(data.labels), np.nan)) for name in OF_CLASSES}
        of_users = {name: self._reserve(np.full(data.count, np.nan)) for name in OF_USERS}
        self.x = of_classes["x"].cells
        self.class_prices = of_classes["prices"].cells
        self.y = of_users["y"].cells
        self._lay_out_bounds("classes", of_classes, None)
        self._lay_out_bounds("users", of_users, self.group.rows)
        bounds_on_y = of_users["lower"], of_users["upper"]
        bounds_on_x = of_classes["x_min"], of_classes["x_max"]
        self.wiring = self._wire_blocks(engine, blocks, bounds_on_y, bounds_on_x)
        for source, column in data.columns.items():
            # No pass reads some columns, such as an infinite capacity's. New values for them are still checked.
            if source not in self.places and type(column.values) is not Vectors:
                self._limit(self._place_column(source, None), _ANY_FINITE)

        self.initial_store = np.zeros(self.size + len(_SCALARS))
        for place, values in self.contents:
            self.initial_store[place.cells] = values
        self.ranges = np.array([(*cells, *ends) for cells, ends in self.limits.items()]).reshape(-1, 4)
        self.use_sign = data.form.use_sign
        self.run = ONE_CALL[engine.program.method]
        self.offsets = self.group.segments and self.group.segments.offsets
        # New values for a fixed column find no place, and so go to the engine.
        self.places = {source: places for source, places in self.places.items() if source not in self.fixed}

    def _lay_out_bounds(self, table: str, places: dict[str, Place], rows: Array | None) -> None:
        """Fill the places that are reserved for the lower and the upper bounds of a table."""
        for side in SIDES:
            places[side] = places[side]._replace(varies=self.data.bound(table, side).varies, rows=rows)
            if table == "users" and side in self.data.usages:
                self._follow_formula(side, places[side])
            else:
                self._fill_bound(self.data.reserved[table][side], places[side])

    def _wire_blocks(
        self,
        engine: Engine,
        blocks: dict[str, Block],
        bounds_on_y: tuple[Place, Place],
        bounds_on_x: tuple[Place, Place],
    ) -> Array:
        """Lay out each role's block, and return the wiring: a row of addresses for each pass, and one of flags."""
        wires = {}
        for role, block in blocks.items():
            proof = engine.checker.prover.known(block.curve.key, block.rows)
            assert proof is not None
            sheets = self._lay_out_block(role, block, bounds_on_y if role == "eta" else bounds_on_x, proof)
            for name in WIRES:
                if name.startswith(role) and name in block.functions:
                    kind = name.removeprefix(f"{role}_").replace("search", "respond")  # these take the same arguments
                    wires[name] = *link(block.functions[name], kind, block.ends, block.columns), *sheets
        are_quadratic = [blocks[role].curve.degree is not None for role in ("mu", "phi")]
        flags = self.data.form.is_equality, *are_quadratic, 0
        return np.array([*(wires.get(name, _NO_WIRE) for name in WIRES), flags])

    def _reserve(self, values: Any, rows: Array | None = None) -> Place:
        """Add a place for these values to the end of the store, and return it."""
        place = Place(slice(self.size, self.size + np.size(values)), np.ndim(values) > 0, rows)
        self.size = place.cells.stop
        self.contents.append((place, values))
        return place

    def _limit(self, place: Place, ends: tuple[float, float]) -> None:
        """Require the values at a place to lie in this range, as well as in any that was required before."""
        start = place.cells.start
        stop = place.cells.stop if place.varies else start + 1
        low, high = ends
        old_low, old_high = self.limits.get((start, stop), _ANY_FINITE)
        self.limits[start, stop] = max(old_low, low), min(old_high, high)

    def _place_column(self, source: Source, rows: Array | None) -> Place:
        """Return a place that holds these rows of a column, which is reserved if need be."""
        column = self.data.columns[source]
        places = self.places[source]
        if not places:
            places.append(self._reserve(column.values))
        if rows is None or not column.varies:
            return places[0]
        places.append(self._reserve(column.values[rows], rows))
        return places[-1]

    def _fill_bound(self, source: Source, place: Place) -> None:
        """Make this place one more copy of a column of bounds."""
        self._place_column(source, None)
        self.places[source].append(place)
        self.contents.append((place, self.data.columns[source].at(place.rows).values))

    def _follow_formula(self, side: str, place: Place) -> None:
        """Make the users' bound on this side a derived column."""
        needs = self.data.usages[side].needs[0]
        sources = self.data.sources[side]
        span = cast(Generated, needs.span).function()
        end = SIDES.index(side)
        inputs = [self._place_column(sources[name], rows_read(sources[name], self.group)) for name in needs.symbols]
        for own in inputs:
            self._limit(own, _ANY_FINITE)
        self.fixed.update(sources[name] for name, _ in needs.assumed)
        self.derived.append((set(sources.values()), Derived(lambda *columns: span(*columns)[end], inputs, place)))
        self.contents.append((place, self.data.bound("users", side).at(place.rows).values))

    def _lay_out_block(self, role: str, block: Block, bounds: tuple[Place, Place], proof: Proof) -> list[int]:
        """Place a block's columns, and return the addresses of the sheets of its ends and of its columns."""
        sources = self.data.sources[role]
        group = self.data.layout.groups[role][0]
        places = {}
        depends_on: dict[str, set[Source]] = {}  # the columns of the tables behind each of the block's
        for name, column in block.rows.values.items():
            if name in sources:
                places[name] = self._place_column(sources[name], rows_read(sources[name], group))
                depends_on[name] = {sources[name]}
            else:
                places[name] = self._reserve(column.values)
                depends_on[name] = set()
        for k, (name, inputs) in enumerate(block.curve.derived, 1):
            depends_on[name] = {source for own in inputs for source in depends_on[own]}
            derived = Derived(block.function(f"coefficient{k}"), [places[own] for own in inputs], places[name])
            self.derived.append((depends_on[name], derived))
        depends_on[LOWER] = depends_on[UPPER] = self._columns_behind_bounds(role)
        self.fixed.update(*(depends_on[name] for name in proof.columns))

        ranges = [*proof.box.items(), *_safe_ranges(block).items(), *((name, _ANY_FINITE) for name in sources)]
        needs = self.data.usages[role].needs[0]
        for name, assumption in [*needs.assumed, *((AMOUNT, assumption) for assumption in needs.variable)]:
            if assumption in _RANGES_OF_SIGNS:
                ranges.append((name, _RANGES_OF_SIGNS[assumption]))
            else:  # no range can check an assumption such as "integer"
                self.fixed.update(depends_on[name])
        for name, ends in ranges:
            for place in bounds if name == AMOUNT else [places[name]]:
                self._limit(place, ends)

        lower, upper, left, right = block.ends
        trusted = [
            place if end is bound else self._reserve(end)
            for place, bound, end in zip(bounds, (lower, upper), (left, right), strict=True)
        ]
        if trusted != list(bounds):
            self.fixed |= depends_on[LOWER]
        columns = [places[name] for name in block.curve.arguments]
        return [self._add_sheet(block.count, [*bounds, *trusted]), self._add_sheet(block.count, columns)]

    def _columns_behind_bounds(self, role: str) -> set[Source]:
        """Return the columns that decide the bounds of a role's variable. Those of x follow from those of y too."""
        tables = ("users",) if role == "eta" else ("users", "classes")
        stated = {self.data.reserved[table][side] for table in tables for side in SIDES}
        return stated | {source for side in SIDES for source in self.data.sources.get(side, {}).values()}

    def _add_sheet(self, count: int, places: list[Place]) -> int:
        """Return the address of a new array that holds a count of rows, and then the start of each place."""
        sheet = np.array([count, *(place.cells.start for place in places)])
        self.sheets.append(sheet)
        return sheet.ctypes.data

    def solve(self, changed: dict[Source, Any] | None, capacity: float, request: Request) -> Result | None:
        """Return the answer with these cells in place of their columns, or None if the engine must solve it."""
        if changed is None:
            return None
        store = self.initial_store.copy()
        for source, cells in changed.items():
            places = self.places.get(source)
            if places is None or type(cells) is Vectors or (type(cells) is np.ndarray and not places[0].varies):
                return None
            for stretch, _, rows in places:
                store[stretch] = cells[rows] if rows is not None and type(cells) is np.ndarray else cells
        for sources, derived in self.derived:
            if not sources.isdisjoint(changed):
                with np.errstate(all="ignore"):
                    store[derived.place.cells] = derived.formula(*[store[own.cells] for own in derived.inputs])
        return self._solve_store(store, capacity, request.tol, request.start)

    def _solve_store(self, store: Array, capacity: float, tol: float, start: Multipliers | None) -> Result | None:
        """Make the call on a filled store, and return its certified answer, or None if it gave up."""
        capacity_price, class_prices = start_from(start, len(self.data.labels))
        if class_prices is not None:
            store[self.class_prices] = class_prices
        store[_CAPACITY] = self.use_sign * capacity
        store[_TOLERANCE] = tol
        store[_FIRST_PRICE] = capacity_price
        found = self.run(store, self.wiring, self.offsets, self.ranges)
        if found is None:
            return None
        figures, capacity_price, iterations, passes = found
        y = store[self.y]
        if self.group.rows is not None:
            y[self.group.rows] = y.copy()  # from the order of the classes back to the caller's
        # The call answers only if there are no loose rows, noisy rows or missed crossings to list.
        certificate = Certificate._make((store[self.x], *figures, (), (), ()))
        return Result(y, store[self.class_prices], np.array([capacity_price]), certificate, None, iterations, passes)
