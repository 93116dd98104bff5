"""Judges an allocation from the arguments of Problem, in mpmath. It shares no code with symalloc.

It reads every form of statement: costs, uses in x or y, formulas for bounds, array columns and several capacities.
"""

import ast
import functools
import itertools
import math

from stress_judge import NAMES, best_gain, mp

FUNCTIONS = NAMES | {"log1p": mp.log1p, "log2": lambda u: mp.log(u, 2), "floor": mp.floor, "oo": mp.inf}
FUNCTIONS |= {"sum": mp.fsum, "mean": lambda terms: mp.fsum(terms) / len(terms)}
FEASIBILITY = 1e-9  # of the magnitudes summed in a constraint
NEGLIGIBLE = 1e-80  # more than a value gains from being taken just beside its point
ROUNDING = 2e-13  # of the prices times the amounts, which a gap may also hold
GRID = 8  # steps across the range of an amount that is not whole, in an enumeration


class _Loops(ast.NodeTransformer):
    """Turns the term of each `sum` and `mean` into a list over the entries of the array columns."""

    def __init__(self, arrays):
        self.arrays = ", ".join(arrays)

    def visit_Call(self, node):
        self.generic_visit(node)
        if node.func.id in ("sum", "mean"):
            terms = f"[{ast.unparse(node.args[0])} for {self.arrays}, in zip({self.arrays})]"
            node.args = [ast.parse(terms, mode="eval").body]
        return node


@functools.cache
def _code(text, arrays):
    return compile(ast.unparse(_Loops(arrays).visit(ast.parse(text))), "formula", "eval")


class Formula:
    """A function of one row's amount."""

    def __init__(self, text, row, variable):
        self.code = _code(str(text), tuple(name for name, cell in row.items() if isinstance(cell, list)))
        self.names = FUNCTIONS | row
        self.variable = variable
        self.values = {}

    def __call__(self, at):
        """Where the formula has no value, as y*log(y) has none at 0, this is its value just beside."""
        if at not in self.values:
            nudge = mp.mpf(1e-60) * (abs(at) or mp.mpf(1e-40))
            tries = map(self._value, (at, at + nudge, at - nudge))
            self.values[at] = next((value for value in tries if value is not None), mp.nan)
        return self.values[at]

    def _value(self, at):
        self.names[self.variable] = at
        try:
            value = mp.mpmathify(eval(self.code, self.names))
        except ZeroDivisionError:
            return None
        return None if mp.isnan(value) or mp.im(value) else mp.re(value)


def _exact(cell):
    if isinstance(cell, list):
        return [mp.mpf(entry) for entry in cell]
    return cell if isinstance(cell, str) else mp.mpf(cell)


def _rows(table, count):
    return [
        {name: _exact(column[k] if isinstance(column, list) else column) for name, column in table.items()}
        for k in range(count)
    ]


def _length(table):
    return max((len(column) for column in table.values() if isinstance(column, list)), default=1)


def _formulas(texts, rows, variable):
    texts = texts if isinstance(texts, list) else [texts] * len(rows)
    return [Formula(text, row, variable) for text, row in zip(texts, rows, strict=True)]


def by_name(value):
    """A figure for each capacity, whether the problem has one or several."""
    return value if isinstance(value, dict) else {"": value}


class Capacity:
    """A shared constraint. Its `uses` has a function for each user and then one for each class."""

    def __init__(self, size, sense, phi, users, classes):
        self.size = mp.mpf(size)
        self.sense = sense
        self.is_plain_sum = phi == "x"
        in_y = any(getattr(node, "id", "") == "y" for node in ast.walk(ast.parse(str(phi).replace("'", ""))))
        self.uses = _formulas(phi if in_y else 0, users, "y") + _formulas(0 if in_y else phi, classes, "x")

    def used(self, amounts):
        return mp.fsum(use(at) for use, at in zip(self.uses, amounts, strict=True))

    def magnitude(self, amounts, sizes):
        """The magnitudes summed in the constraint, with what each amount's own size is worth in it."""
        total = abs(self.size)
        for use, at, size in zip(self.uses, amounts, sizes, strict=True):
            total += abs(use(at)) + abs(use(at + size * 1e-30) - use(at)) * 1e30
        return total

    def holds(self, amounts, sizes):
        excess = self.used(amounts) - self.size
        breach = {"<=": excess, ">=": -excess, "==": abs(excess)}[self.sense]
        return breach <= 0 or (mp.isfinite(breach) and breach <= FEASIBILITY * self.magnitude(amounts, sizes))


class Judge:
    """A problem as a maximum. Its lists have an entry for each user and then one for each class."""

    def __init__(self, problem):
        by, table = problem.get("by", "class"), problem["users"]
        self.count = _length(table)
        labels = table.get(by, [0] * self.count)
        listed = problem.get("classes", {by: sorted(set(labels))})
        class_labels = listed.get(by, list(range(_length(listed))))
        self.codes = [class_labels.index(label) for label in labels]
        self.members = [[] for _ in class_labels]
        for j, code in enumerate(self.codes):
            self.members[code].append(j)

        parameters = _rows(problem.get("parameters", {}), 1)[0]
        free = {"lower": -mp.inf, "upper": mp.inf}
        classes = [parameters | free | row for row in _rows(listed, len(class_labels))]
        users = [
            classes[code] | {"lower": mp.zero, "upper": mp.inf} | row
            for code, row in zip(self.codes, _rows(table, self.count), strict=True)
        ]
        self.sign = -1 if "cost" in problem else 1
        self.signs = [self.sign] * self.count + [-1] * len(classes)
        fee = problem.get("eta", problem.get("cost"))
        self.terms = _formulas(fee, users, "y") + _formulas(problem.get("mu", 0), classes, "x")
        self.bounds = [self._bounds(problem, fee, row) for row in users] + [(r["lower"], r["upper"]) for r in classes]
        integer = problem.get("integer", False)
        self.whole = [bool(row[integer] if isinstance(integer, str) else integer) for row in users]

        senses, phis = problem.get("sense", "<="), by_name(problem.get("phi", "x"))
        self.capacities = {
            name: Capacity(size, senses[name] if isinstance(senses, dict) else senses, phis[name], users, classes)
            for name, size in by_name(problem["capacity"]).items()
        }

    @staticmethod
    def _bounds(problem, fee, row):
        """A formula for a bound is rounded to float64, as the library must round it."""
        stated = [problem.get(side, side) for side in ("lower", "upper")]
        lower, upper = (float(Formula(b, row, "y")(mp.zero)) if isinstance(b, str) else b for b in stated)
        if str(fee).startswith("interp(y,"):
            points = row[fee.split(",")[1].strip()]
            lower, upper = max(lower, points[0]), min(upper, points[-1])
        return mp.mpf(lower), mp.mpf(upper)

    def _with_totals(self, y):
        y = [mp.mpf(amount) for amount in y]
        return y + [mp.fsum(y[j] for j in rows) for rows in self.members]

    def _values(self, y):
        return [sign * term(at) for sign, term, at in zip(self.signs, self.terms, self._with_totals(y), strict=True)]

    def worth(self, y):
        """The objective, negated if it is a cost."""
        return mp.fsum(self._values(y))

    def is_feasible(self, y):
        amounts, sizes = self._with_totals(y), self._with_totals(map(abs, y))
        for k, ((lower, upper), at) in enumerate(zip(self.bounds, amounts, strict=True)):
            margin = 0 if k < self.count else FEASIBILITY * sizes[k]
            if not lower - margin <= at <= upper + margin:
                return False
        if any(whole and amount != math.floor(amount) for whole, amount in zip(self.whole, y, strict=True)):
            return False
        return all(capacity.holds(amounts, sizes) for capacity in self.capacities.values())

    def usage(self, y, name):
        """The magnitudes summed in a capacity."""
        return self.capacities[name].magnitude(self._with_totals(y), self._with_totals(map(abs, y)))

    def size(self, y):
        """The largest amount. Where all are negligible, it is a small part of the narrowest range."""
        widths = [upper - lower for lower, upper in self.bounds[: self.count] if 0 < upper - lower < 1e12]
        return float(max(*map(abs, y), 1e-3 * min(widths, default=0))) or 1e-6

    def allowance(self, y, tol):
        """How far a worth may be from this one's: `tol` of its terms, and what a shift of `tol` in the amounts costs.

        The shift gives a scale to an objective of zero. Otherwise it spares amounts of zero, where a root is steep.
        """
        allowed = tol * mp.fsum(self._values(y), absolute=True) + NEGLIGIBLE
        is_zero = allowed <= 2 * NEGLIGIBLE
        shift = tol * self.size(y)
        for term, at, (lower, upper) in zip(self.terms, self._with_totals(y), self.bounds, strict=True):
            changes = [abs(term(near) - term(at)) for near in (at - shift, at + shift) if lower <= near <= upper]
            allowed += min(filter(mp.isfinite, changes), default=0) if at or is_zero else 0
        return 2 * allowed

    def duality_gap(self, y, class_prices, capacity_prices):
        """What the Lagrangian of a convex problem gains near `y`. It is zero only at an optimum and its multipliers."""
        amounts, reach = self._with_totals(y), 2 * self.size(y)
        gap, priced = mp.zero, []
        for name, capacity in self.capacities.items():
            price = self.sign * mp.mpf(capacity_prices[name])
            if price * {"<=": 1, ">=": -1, "==": 0}[capacity.sense] < 0:
                return mp.inf
            if price:
                gap += price * (capacity.size - capacity.used(amounts))
                gap -= ROUNDING * abs(price) * self.usage(y, name)
                priced.append((price, capacity))
        slopes = [-self.sign * class_prices[code] for code in self.codes] + [self.sign * p for p in class_prices]
        for k, at in enumerate(amounts):

            def lagrangian(t, k=k):
                paid = mp.fsum(price * capacity.uses[k](t) for price, capacity in priced)
                return self.signs[k] * self.terms[k](t) + slopes[k] * t - paid

            lower, upper = self._range(k)
            gap += best_gain(lagrangian, at, min(at, max(lower, at - reach)), max(at, min(upper, at + reach)))
        return gap

    def _range(self, k):
        """A class's bounds are narrowed by the sums of its users' bounds."""
        lower, upper = self.bounds[k]
        if k < self.count:
            return lower, upper
        lowers, uppers = ([self.bounds[j][side] for j in self.members[k - self.count]] for side in (0, 1))
        return max(lower, mp.fsum(lowers)), min(upper, mp.fsum(uppers))

    def best_on_grid(self):
        """The best feasible worth on a grid, where any one user may instead take what is left of a plain capacity.

        For whole amounts this is the optimum.
        """
        steps = GRID if self.count <= 3 else 1
        grids = []
        for whole, (lower, upper) in zip(self.whole, self.bounds, strict=False):
            if whole:
                grids.append(range(int(mp.ceil(lower)), int(mp.floor(upper)) + 1))
            else:
                grids.append([float(lower + (upper - lower) * k / steps) for k in range(steps + 1)])
        trials = set(itertools.product(*grids))
        (capacity,) = self.capacities.values()
        if capacity.is_plain_sum:
            trials |= {
                (*y[:j], float(capacity.size) - math.fsum(y[:j] + y[j + 1 :]), *y[j + 1 :])
                for y in trials
                for j in range(self.count)
                if not self.whole[j]
            }
        best = -mp.inf
        for y in trials:
            if all(low <= at <= high for at, (low, high) in zip(y, self.bounds, strict=False)):
                worth = self.worth(y)
                best = worth if worth > best and self.is_feasible(y) else best
        return best

    def has_ties(self):
        """Whether two users are alike, or one is indifferent to its amount."""
        values = [(term(mp.mpf(1)), term(mp.mpf(2.5))) for term in self.terms[: self.count]]
        slopes = [second - first for first, second in values]
        return 0 in slopes or len(set(slopes)) < self.count


def fault_in_allocation(judge, answer):
    """Why an answer is not a certified, feasible allocation with the objective that it states; or None."""
    if "error" in answer:
        return answer["error"]
    y = answer["y"]
    if not answer["certified"]:
        return "not certified"
    if not (judge.is_feasible(y) and mp.isfinite(judge.worth(y))):
        return f"infeasible: {y}"
    if not abs(judge.sign * answer["objective"] - judge.worth(y)) <= answer["gap"] + judge.allowance(y, 1e-12):
        return f"the objective is {answer['objective']}, and truly {float(judge.sign * judge.worth(y))}"
    return None


def fault_in_answer(judge, answer, tol):
    """Why an answer is not a certified optimum, or None."""
    if fault := fault_in_allocation(judge, answer):
        return fault
    y, prices = answer["y"], by_name(answer["capacity_price"])
    if answer["method"] == "BB" or any(judge.whole):
        gain = judge.best_on_grid() - judge.worth(y)
    elif all(map(math.isfinite, [*prices.values(), *answer["class_prices"]])):
        gain = judge.duality_gap(y, answer["class_prices"], prices)
    else:  # no multiplier exists at the edge of a capacity's range, where feasibility leaves no choice
        return None if _is_at_an_edge(judge, y) else f"the prices {prices} are not finite"
    return None if gain <= judge.allowance(y, tol) else f"{mp.nstr(gain, 3)} is to gain on {float(judge.worth(y))}"


def _is_at_an_edge(judge, y):
    """Whether some user is at a bound, which an infinite multiplier needs."""
    return any(at in bounds for at, bounds in zip(y, judge.bounds, strict=False))
