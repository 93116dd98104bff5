"""What some rows use of several capacities, and what they pay for that."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from symalloc.numeric.passes.backend import Backend
from symalloc.numeric.passes.functions import Function
from symalloc.numeric.passes.points import POINT
from symalloc.runtime.lanes import Array, Cells, clip, lanes, larger, smaller, take
from symalloc.runtime.scratch import scratch
from symalloc.runtime.tolerances import EPS, FAR, HUGE, STEEP, TIE


class Weighted(Function):
    """A sum of functions, each with a weight; a `slope` whose rounding is `blur`; and a spring toward a centre."""

    def __init__(
        self,
        terms: Sequence[tuple[float, Function]],
        count: int,
        backend: Backend,
        line: tuple[Cells, Cells] = (0.0, 0.0),
        spring: tuple[Array, Array] | None = None,
    ) -> None:
        super().__init__([], count, backend)
        self.terms, self.line, self.spring = [term for term in terms if term[0]], line, spring
        self.absent, self.quadratic, self.affine = False, False, False

    def _points(self, x: Array, measured: bool) -> Array:
        points, (slope, blur) = np.zeros(self.count, POINT), self.line
        if self.spring is not None:
            slope, points["curvature"] = slope + self.spring[0] * (x - self.spring[1]), self.spring[0]
        points["left"] = points["right"] = slope
        points["below"], points["above"] = -np.inf, np.inf
        if measured:
            points["value"], points["value_error"], points["slope_error"] = slope * x, blur * np.abs(x), blur
        for weight, function in self.terms:
            self.backend.kernel(add_points)(points, weight, function._points(x, measured), measured)
        return points


def add_points(sums: Array, weight: float, points: Array, measured: bool) -> None:
    for j in lanes(0, len(sums)):
        out, own, size = sums[j], points[j], abs(weight)
        if measured:
            out["slope_error"] += size * (own["slope_error"] + TIE * smaller(abs(own["left"]), FAR))
            out["value_error"] += size * (own["value_error"] + EPS * abs(own["value"]))
            out["shortfall"] += size * own["shortfall"]
            out["curved"] += own["curved"]
        out["value"] += weight * own["value"]
        out["left"] = clip(out["left"] + weight * own["left"], -STEEP, STEEP) + 0.0 * own["left"]
        out["right"] = clip(out["right"] + weight * own["right"], -STEEP, STEEP) + 0.0 * own["right"]
        out["curvature"] = smaller(out["curvature"] + size * own["curvature"], STEEP)
        out["below"], out["above"] = larger(out["below"], own["below"]), smaller(out["above"], own["above"])


class Uses:
    """`functions` are by their places among all the `capacities`. The affine ones become the lines of one matrix."""

    def __init__(self, functions: Mapping[int, Function], count: int, capacities: int, backend: Backend) -> None:
        self.functions, self.count, self.capacities, self.backend = functions, count, capacities, backend
        self.curved = {k: function for k, function in functions.items() if not function.affine}
        self.straight = np.array([k for k in functions if k not in self.curved], np.int64)
        self.slopes = scratch(len(self.straight) * count).reshape(len(self.straight), count)
        self.places = slice(None) if len(self.straight) == capacities else self.straight  # a slice is faster
        self.intercept_totals = np.zeros((3, capacities))  # the `totals` of the intercepts
        for k, line in zip(self.straight.tolist(), self.slopes, strict=True):
            if functions[k]._only is None:
                line.fill(0.0)
            for block in functions[k].blocks:
                columns = take(block.columns, slice(None))
                line[block.rows.positions if functions[k]._only is None else ...] = block.function("slopes")(
                    0.0, *columns
                )[0]
                if not block.curve.through_zero:
                    intercepts = block.function("value")(0.0, *columns) + np.zeros(block.count)
                    self.intercept_totals[:2, k] += intercepts.sum(), np.abs(intercepts).sum()
        self.steepness = self.slopes if self.slopes.min(initial=0.0) >= 0.0 else np.abs(self.slopes)

    def levy(self, prices: Array) -> Array:
        """What each unit pays for the affine uses."""
        return np.dot(prices[self.places], self.slopes, out=scratch(self.count))

    def blur(self, prices: Array, levy: Array) -> Array:
        """The magnitude summed in a `levy`."""
        own = prices[self.places]
        return levy if self.steepness is self.slopes and (own >= 0.0).all() else np.abs(own) @ self.steepness

    def charges_at(self, prices: Array, line: tuple[Cells, Cells], chosen: Array | None = None) -> Weighted:
        """What the rows pay in all, with this `line` for the affine uses. `chosen` rows are those of one block."""
        terms = [(float(prices[k]), function) for k, function in self.curved.items() if prices[k]]
        if chosen is None:
            return Weighted(terms, self.count, self.backend, line)
        terms = [
            (price, Function([own.blocks[0].subset(chosen)], len(chosen), self.backend, True)) for price, own in terms
        ]
        return Weighted(terms, len(chosen), self.backend, line)

    def whole_cost(self, prices: Array) -> Weighted:
        levy = self.levy(prices)
        return self.charges_at(prices, (levy, TIE * self.blur(prices, levy)))

    def totals(self, at: Array, measured: bool = False) -> Array:
        """Three lines: each capacity's use, the magnitude summed in that, and if `measured` its rounding."""
        found, used = self.intercept_totals.copy(), self.slopes @ at
        plain = self.steepness is self.slopes and np.minimum.reduce(at, initial=0.0) >= 0.0
        found[0, self.places] += used
        found[1, self.places] += used if plain else self.steepness @ np.abs(at)
        for k, function in self.curved.items():
            points = function._points(at, measured)
            swings = np.abs(points["right"] * at)
            found[:2, k] = points["value"].sum(), np.abs(points["value"]).sum() + swings[swings < HUGE].sum()
            found[2, k] = (points["value_error"] + points["shortfall"]).sum() if measured else 0.0
        return found

    def gradients(self, at: Array) -> tuple[Array, Array]:
        """The places of the capacities that these rows use, and a line of slopes for each."""
        if not self.curved:
            return self.straight, self.slopes
        lines = np.array([function.at(at)["right"] for function in self.curved.values()])
        return np.append(self.straight, list(self.curved)), np.concatenate(
            [self.slopes, np.where(np.abs(lines) < HUGE, lines, 0.0)]
        )
