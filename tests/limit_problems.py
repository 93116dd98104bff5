"""Problems with limits and with the traits that make them hard.

`python tests/limit_problems.py FIRST LAST [--kind KIND] [--backend numba]` judges a range of seeds. To rebuild one,
`arguments(seed)` gives the keyword arguments of `symalloc.Problem`, and `drawn(seed)` its well-scaled twin.
"""

import argparse
import collections
import time

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from limit_judge import OUTCOMES, constraints_on, maximum, verdict
from limit_twins import CLASS_COSTS, FEES, Grouping, Totals, Twin, statement
from planning_programmes import PROGRAMMES

FEES_OF_KIND = {
    "linear": ["linear"],
    "quadratic": ["quadratic"],
    "curved": ["log", "sqrt", "saturation", "fair", "reciprocal", "queue"],
    "kinked": ["capped", "tracking"],
    "tabulated": ["interp", "draws"],
    "mid-sized": ["linear", "quadratic", "log", "fair", "capped"],
}
KINDS = ["linear", "quadratic", "curved", "kinked", "linear", "curved", "quadratic", "tabulated", "curved"] * 2
KINDS += ["planning", "mid-sized"]  # the seeds take these in turn
CHANCES = {
    "planted": 0.35, "primal degenerate": 0.25, "dual degenerate": 0.25, "redundant": 0.2, "nearly parallel": 0.12,
    "scaled rows": 0.2, "scaled columns": 0.2, "scaled objective": 0.2, "free users": 0.2, "fixed users": 0.15,
    "zeros": 0.2, "no interior": 0.12, "huge bounds": 0.1, "classes": 0.25, "cost": 0.15,
}  # fmt: skip
ENDINGS = {None: 0.85, "infeasible": 0.05, "narrowly infeasible": 0.05, "unbounded": 0.05}
TRAITS_OF_PLANNING = {"scaled rows", "scaled columns", "scaled objective", "huge bounds", "cost"}


class Draw:
    """Builds a twin around an anchor, a point that is feasible. If the optimum is planted, it is the anchor."""

    def __init__(self, rng, kind, traits):
        self.rng, self.traits = rng, traits
        self.is_coarse = "primal degenerate" in traits or "dual degenerate" in traits
        self.count = rng.choice([1000, 2000, 4000] if kind == "mid-sized" else [1, 2, 3, 6, 12, 12, 30, 30, 80])
        name = rng.choice(FEES_OF_KIND[kind]).item()
        traits[:0] = [name] * (name != kind)
        fee = FEES[name]
        if not fee.on_whole_line and "free users" in traits:
            traits.remove("free users")
        columns = self.fee_columns(fee)
        lower, upper = self.bounds_and_anchor(fee, columns)
        has_slope = name in ("linear", "quadratic", "queue", "tracking")
        v = self.numbers(self.count, -2, 5) if has_slope else np.zeros(self.count)
        self.twin = Twin(kind, traits, fee, columns, v, lower, upper)

    def numbers(self, size, low, high):
        """Whole numbers make ties."""
        return np.round(self.rng.uniform(low, high, size), 0 if self.is_coarse else 9)

    def some(self, share, size=None):
        return self.rng.random(self.count if size is None else size) < share

    def fee_columns(self, fee):
        count = self.count
        widths = self.numbers((count, 3), 1.6, 3)
        slopes = -np.sort(-self.numbers((count, 3), -1, 5))
        columns = {
            "w": self.numbers(count, 1, 5),
            "k": self.numbers(count, 0.6, 3),
            "q": self.numbers(count, 0.6, 3) / 4 * self.some(self.rng.choice([0.1, 0.6, 1, 1])),
            "rate": self.numbers(count, 4.6, 7),
            "demand": self.numbers((count, 4), 0, 5),
            "points": np.column_stack([np.zeros(count), widths.cumsum(axis=1)]),
            "values": np.column_stack([np.zeros(count), (widths * slopes).cumsum(axis=1)]),
        }
        return {name: columns[name] for name in fee.dimensions}

    def bounds_and_anchor(self, fee, columns):
        """Sets the anchor, and returns the users' bounds."""
        count, traits = self.count, self.traits
        anchor = self.numbers(count, 0.6, 3)
        lower, upper = np.zeros(count), anchor + self.numbers(count, 0.6, 1.4)
        if fee.on_whole_line and self.rng.random() < 0.4:
            lower = -self.numbers(count, 0, 3)
            anchor = np.where(self.some(0.4), lower / 2, anchor)
        # A planted optimum needs a finite slope, and any anchor needs a finite fee.
        avoids_zero = fee.has_pole or (fee is FEES["sqrt"] and "planted" in traits)
        at_lower = self.some(0.5 if {"zeros", "no interior"} & set(traits) else 0.25 * ("planted" in traits))
        lower = np.where(at_lower & avoids_zero, anchor, lower)
        anchor = np.where(at_lower, lower, anchor)
        upper = np.where(self.some(0.2 * ("planted" in traits)) & ~at_lower, anchor, upper)
        farthest = columns["points"][:, -1] if "points" in columns else columns.get("rate", np.inf)
        upper = np.where(self.some(self.rng.choice([0, 0.3, 1])), farthest, upper)
        if "free users" in traits:
            free = self.some(0.3)
            lower, upper = np.where(free, -np.inf, lower), np.where(free & self.some(0.8), np.inf, upper)
        fixed = self.some(0.25 * ("fixed users" in traits)) | (self.some(0.2 * ("zeros" in traits)) & (anchor == 0))
        self.anchor = anchor
        return np.where(fixed, anchor, lower), np.where(fixed, anchor, upper)

    def labels(self, most):
        return self.rng.integers(0, self.rng.integers(1, most + 1), self.count)

    def groups(self, labels, along=None):
        """Totals by these label columns, running along a column of steps if there is one."""
        rng, along = self.rng, along or {}
        codes = [np.unique(column, return_inverse=True)[1] for column in (labels | along).values()]
        keys, total_of_user = np.unique(np.column_stack([np.zeros(self.count), *codes]), axis=0, return_inverse=True)
        group_of_total = np.unique(keys[:, : 1 + len(labels)], axis=0, return_inverse=True)[1]
        same_group = sparse.csr_array((np.ones(len(keys)), (np.arange(len(keys)), group_of_total)))
        members = sparse.csr_array((np.ones(self.count), (total_of_user, np.arange(self.count))))
        members = sparse.csr_array(sparse.tril(same_group @ same_group.T) @ members)
        weights = self.numbers(self.count, rng.choice([-2, 0.6]), 3) if rng.random() < 0.6 else np.ones(self.count)
        offsets = self.numbers(self.count, -2, 1) * (rng.random() < 0.25)
        by_label = bool(labels) and not along and rng.random() < 0.4
        grouping = Grouping(labels, along, weights, offsets, total_of_user, group_of_total, by_label)
        return Totals("groups", sparse.csr_array(members * weights), members @ offsets, grouping=grouping)

    def matrix(self, role):
        rng, count = self.rng, self.count
        rows = rng.integers(1, min(count, 12 if role == "dense" else 40 + count // 20) + 2)
        density = 0.9 if role == "dense" else min(0.5, 3 / min(rows, count))
        entries = self.numbers((rows, count), rng.choice([-3, 0]), 3) * self.some(density, (rows, count))
        if "zeros" in self.traits and self.anchor.any():  # homogeneous rows, such as balances and ratios
            pivot = rng.choice(np.flatnonzero(self.anchor))
            entries[:, pivot] -= self.some(0.6, rows) * (entries @ self.anchor) / self.anchor[pivot]
            entries[np.abs(entries) < 1e-12] = 0
        return Totals(role, sparse.csr_array(entries))

    def limits(self):
        rng, count = self.rng, self.count
        most = max(2, int(np.sqrt(count)))
        region, week, site = self.labels(most), self.labels(most), self.labels(3)
        names = np.array([f"region {code:03d}" for code in region])
        steps = rng.permutation(count) // rng.choice([1, 1, 2] if count < 1000 else [8, 20])
        steps = np.datetime64("2030-01-01") + steps if rng.random() < 0.2 else steps / 4
        makers = {
            "all": lambda: self.groups({}),
            "regions": lambda: self.groups({"region": names}),
            "sites": lambda: self.groups({"region": names, "site": site}),  # nested in the regions
            "weeks": lambda: self.groups({"week": week}),  # crossed with them
            "stock": lambda: self.groups({}, {"step": steps}),
            "stores": lambda: self.groups({"site": site}, {"step": steps}),
            "dense": lambda: self.matrix("dense"),
            "sparse": lambda: self.matrix("sparse"),
        }
        chosen = rng.choice(list(makers), rng.integers(1, 5), replace=False).tolist()
        return {name: makers[name]() for name in chosen}

    def capacities(self):
        rng = self.rng

        def capacity(weights, squares=None):
            return Totals("capacity", sparse.csr_array(weights[None]), squares=squares)

        weights = self.numbers(self.count, 0.6, 3)
        form = rng.choice(["none", "plain", "curved"], p=[0.65, 0.2, 0.15])
        if form == "curved" and "unbounded" not in self.traits:
            squares = self.numbers((1, self.count), 0, 2) / 4
            return {"budget": capacity(weights), "heat": capacity(self.numbers(self.count, 0, 1), squares)}
        return {None: capacity(weights ** rng.integers(2))} if form == "plain" else {}

    def classes(self):
        twin = self.twin
        twin.class_of_user = np.unique(self.labels(max(3, self.count // 4)), return_inverse=True)[1]
        members = sparse.csr_array((np.ones(self.count), (twin.class_of_user, np.arange(self.count))))
        if self.rng.random() < 0.6 and "unbounded" not in self.traits:
            twin.class_cost = CLASS_COSTS[self.rng.choice(list(CLASS_COSTS))]
            columns = {"c": self.numbers(members.shape[0], 0, 3) / 8, "t": self.numbers(members.shape[0], 1, 6)}
            twin.class_columns = {name: columns[name] for name in twin.class_cost.dimensions}
        return Totals("classes", members)

    def combinations(self, totals):
        """Some rows that are sums of one or two of the rows so far."""
        rows = sparse.vstack([own.matrix for own in totals.values()], format="csr")
        first, second = self.rng.integers(0, rows.shape[0], (2, self.rng.integers(1, 5)))
        return rows[first].toarray() + self.rng.choice([0, 0, 1, 2], (len(first), 1)) * rows[second].toarray()

    def set_bounds(self, totals, share_tight):
        """Draws bounds that the anchor meets. About `share_tight` of them hold at the anchor."""
        rng, size = self.rng, len(totals)
        used, magnitudes = totals.used(self.anchor), totals.magnitudes(self.anchor)
        used[np.abs(used) < 1e-13 * magnitudes] = 0
        room = np.ceil if self.is_coarse else np.abs
        below, above = room(rng.uniform(0.02, 0.5, (2, size)) * np.sqrt(1 + magnitudes))
        tight, at_upper = self.some(share_tight, size), self.some(0.6, size)
        lower, upper = used - below * ~(tight & ~at_upper), used + above * ~(tight & at_upper)
        senses = ["<=", "<=", ">=", "==", "range", "range", "mixed"]
        if totals.role == "capacity":
            senses = ["<="] if totals.squares is not None else ["<=", "<=", ">=", "=="]
        sense = rng.choice(senses)
        sense = rng.choice(["<=", ">=", "==", "range", "none"], size) if sense == "mixed" else np.full(size, sense)
        if size > self.count / 2 and not self.is_coarse:  # so many equalities would leave a single point
            sense = np.where((sense == "==") & self.some(0.7, size), "<=", sense)
        totals.lower = np.where(sense == "==", used, np.where(np.isin(sense, [">=", "range"]), lower, -np.inf))
        totals.upper = np.where(sense == "==", used, np.where(np.isin(sense, ["<=", "range"]), upper, np.inf))

    def without_interior(self):
        """Two inequalities that make an equality, and one that holds some users at their lower bounds."""
        row = self.numbers(self.count, -2, 3)
        held = (self.anchor == self.twin.lower) & self.some(0.6)
        matrix = np.array([row, -2 * row, held * self.numbers(self.count, 0.6, 3)])
        return Totals("sparse", sparse.csr_array(matrix), lower=np.full(3, -np.inf), upper=matrix @ self.anchor)

    def add_totals(self):
        rng, twin, traits = self.rng, self.twin, self.traits
        totals = twin.totals = self.limits()
        share_tight = 0.8 if "primal degenerate" in traits else 0.3 if "planted" in traits else 0.0
        if "redundant" in traits:
            totals["again"] = Totals("sparse", sparse.csr_array(self.combinations(totals)))
        if "nearly parallel" in traits:
            rows, angle = self.combinations(totals), 10.0 ** -rng.integers(3, 8)
            totals["near"] = Totals("dense", sparse.csr_array(rows))
            totals["nearer"] = Totals("dense", sparse.csr_array(rows * (1 + angle * rng.normal(size=rows.shape))))
            traits.append(f"angle {angle:.0e}")
        totals |= self.capacities() | ({"classes": self.classes()} if "classes" in traits else {})
        for name, own in totals.items():
            self.set_bounds(own, 0.9 if name in ("again", "near", "nearer") else share_tight)
        if "no interior" in traits:
            totals["pinch"] = self.without_interior()
        # A peer tells whether a linear or quadratic problem is bounded, but not whether a logarithm is.
        endless = np.isinf(twin.upper)
        may_be_unbounded = twin.kind in ("linear", "quadratic") and "huge bounds" not in traits
        if "planted" not in traits and not (may_be_unbounded and rng.random() < 0.3):
            free = np.isinf(twin.lower)
            rows = sparse.vstack(
                [sparse.csr_array((endless & ~free)[None] * 1.0), sparse.eye(self.count, format="csr")[free]]
            )
            used = rows @ self.anchor
            totals["fence"] = Totals("sparse", sparse.csr_array(rows), lower=used - 9, upper=used + 9)

    def multipliers(self, at_lower, at_upper):
        """Positive where only an upper bound holds, and negative where only a lower one does."""
        size = len(at_lower)
        signs = np.where(at_lower & at_upper, self.rng.choice([-1, 1], size), 1.0 * at_upper - at_lower)
        return signs * self.numbers(size, 0.6, 3) * self.some(0.5 if "dual degenerate" in self.traits else 1, size)

    def plant(self):
        """Chooses multipliers, and then the linear terms at which the anchor meets the KKT conditions."""
        twin, anchor = self.twin, self.anchor
        prices = self.multipliers(anchor == twin.lower, anchor == twin.upper)
        for totals in twin.totals.values():
            used, rounding = totals.used(anchor), 1e-12 * totals.magnitudes(anchor)
            own = self.multipliers(used - totals.lower <= rounding, totals.upper - used <= rounding)
            prices += own @ totals.matrix + (0 if totals.squares is None else 2 * (own @ totals.squares) * anchor)
        z = cp.Variable(self.count, value=anchor)
        twin.v = np.zeros(self.count)
        slopes = twin.objective(z).grad[z]
        slopes = slopes.toarray().ravel() if sparse.issparse(slopes) else np.ravel(slopes)
        twin.v, twin.planted = prices - slopes, anchor


def _planning(rng, traits):
    make = PROGRAMMES[rng.integers(len(PROGRAMMES))]
    costs, upper, rows = make(rng)
    twin = Twin("planning", [make.__name__, *traits], FEES["linear"], {}, -1.0 * costs, np.zeros(len(costs)), upper)
    for name, (matrix, low, high) in rows.items():
        zeros = np.zeros(matrix.shape[0])
        twin.totals[name] = Totals("sparse", sparse.csr_array(matrix), lower=low + zeros, upper=high + zeros)
    return twin


def _make_infeasible(twin, rng, margin):
    """Asks one total for more than the other linear constraints allow. Returns whether such a total was found."""
    linear = [name for name, totals in twin.totals.items() if totals.squares is None]
    limits = [totals for totals in twin.totals.values() if totals.role not in ("capacity", "classes")]
    for _ in range(5):
        totals = limits[rng.integers(len(limits))]
        row, z = rng.integers(len(totals)), cp.Variable(len(twin.v))
        bounds = totals.lower[row], totals.upper[row]
        totals.lower[row], totals.upper[row] = -np.inf, np.inf
        most = maximum(cp.sum(totals.matrix[[row]] @ z), constraints_on(z, twin, linear))
        if most is not None and np.isfinite(most):
            totals.lower[row] = totals.used(z.value)[row] + margin * (1 + totals.magnitudes(z.value)[row])
            return True
        totals.lower[row], totals.upper[row] = bounds
    return False


def _make_unbounded(twin, rng):
    """Lets one or two users grow together for ever, by lifting each bound that stands in their way."""
    growing = rng.permutation(len(twin.v))[: rng.integers(1, 3)]
    ray = np.isin(np.arange(len(twin.v)), growing) * 1.0
    twin.upper[growing] = np.inf
    if "q" in twin.columns:
        twin.columns["q"][growing] = 0
    if twin.v.any() or not twin.fee.rises_for_ever or not twin.fee.text:
        twin.v[growing] = 6  # more than any kink takes away
    for totals in twin.totals.values():
        drift = totals.matrix @ ray
        totals.upper[drift > 0], totals.lower[drift < 0] = np.inf, -np.inf
        if totals.role == "capacity" and np.isfinite(totals.lower).all():
            totals.upper[:] = np.inf


def _choose_units(twin, rng):
    def units(size):
        """Either one unit for all, or a spread."""
        least, most = np.sort(rng.integers(-6, 10, 2))
        return 10.0 ** rng.integers(least, least + 1 if rng.random() < 0.3 else most + 1, size)

    if "scaled objective" in twin.traits:
        twin.objective_unit = 10.0 ** rng.integers(-6, 10)
    if "cost" in twin.traits:
        twin.objective_unit *= -1
    if "huge bounds" in twin.traits:
        twin.infinity = rng.choice([1e12, 1e20, 1e30])
    if "scaled columns" in twin.traits:
        twin.amount_units = units(len(twin.v))
        if classes := twin.totals.get("classes"):  # a class adds its users' amounts, so they share a unit
            classes.units = units(len(classes))
            twin.amount_units = classes.units[twin.class_of_user]
    if "scaled rows" in twin.traits:
        for totals in twin.totals.values():
            if totals.role != "classes":
                own = units(len(totals))
                totals.units = own[totals.grouping.group_of_total] if totals.grouping else own


def kind_of(seed):
    return KINDS[seed % len(KINDS)]


def drawn(seed):
    """The twin of this seed's problem."""
    rng, kind = np.random.default_rng(seed), kind_of(seed)
    traits = [trait for trait, chance in CHANCES.items() if rng.random() < chance]
    ending = rng.choice(list(ENDINGS), p=list(ENDINGS.values()))
    if "nearly parallel" in traits:  # peers are unreliable on these
        traits, ending = list(dict.fromkeys(["planted", *traits])), None
    if ending == "unbounded":
        traits = [trait for trait in traits if trait not in ("planted", "huge bounds")] + [ending]
    if kind == "planning":
        twin = _planning(rng, [trait for trait in traits if trait in TRAITS_OF_PLANNING])
    else:
        draw = Draw(rng, kind, traits)
        draw.add_totals()
        if "planted" in traits:
            draw.plant()
        twin = draw.twin
    twin.traits = [trait for trait in twin.traits if trait != "unbounded"]
    if ending == "unbounded" and not {"rate", "points"} & set(twin.columns):
        _make_unbounded(twin, rng)
        twin.known_status = "unbounded"
    elif ending in ("infeasible", "narrowly infeasible"):
        if _make_infeasible(twin, rng, 0.1 if ending == "infeasible" else 1e-6):
            twin.known_status = "infeasible"
    twin.traits += [ending] * (twin.known_status is not None)
    _choose_units(twin, rng)
    return twin


def arguments(seed):
    return statement(drawn(seed))


def described(twin):
    sizes = ", ".join(f"{name or 'capacity'} {len(totals)}" for name, totals in twin.totals.items())
    return f"{twin.kind} [{', '.join(twin.traits)}] {len(twin.v)} users; {sizes}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int, help="the first seed that is not run")
    parser.add_argument("--kind", nargs="+", choices=sorted(set(KINDS)), default=KINDS)
    parser.add_argument("--backend", default="numpy")
    options = parser.parse_args()
    tally, began = collections.Counter(), time.perf_counter()
    for seed in range(options.first, options.last):
        if kind_of(seed) in options.kind:
            twin = drawn(seed)
            outcome, reason = verdict(twin, options.backend)
            tally[outcome] += 1
            if not outcome.startswith("right"):
                print(f"{seed} {outcome}: {described(twin)} | {' '.join(reason.split())[:160]}", flush=True)
    print(", ".join(f"{outcome} {tally[outcome]}" for outcome in OUTCOMES), f"({time.perf_counter() - began:.0f} s)")


if __name__ == "__main__":
    main()
