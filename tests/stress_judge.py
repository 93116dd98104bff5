"""Judges an answer from the problem's text alone, in mpmath. It shares no code with symalloc, not even SymPy."""

import functools
import itertools

import mpmath
import numpy as np

mp = mpmath.MPContext()
mp.dps = 180
Y_ERROR = 1e-6  # of the largest amount: any more, without a warning, is a wrong answer


def _tamed(function):
    return lambda u: function(u if abs(u) < 1e25 else mp.sign(u) * mp.mpf(1e25))


def _interp(at, points, values):
    k = min(max(sum(point <= at for point in points) - 1, 0), len(points) - 2)
    return values[k] + (mp.mpf(values[k + 1]) - values[k]) * (at - points[k]) / (mp.mpf(points[k + 1]) - points[k])


NAMES = {
    "interp": _interp,
    **{name: getattr(mp, name) for name in ("log", "sqrt", "atan", "sin")},
    **{name: _tamed(getattr(mp, name)) for name in ("exp", "cosh", "tanh", "erf")},
    "Min": min,
    "Max": max,
    "Abs": abs,
    "Heaviside": lambda u: (mp.sign(u) + 1) / 2,
    "Piecewise": lambda *pieces: next(value for value, holds in pieces if holds),
}


@functools.lru_cache(maxsize=64)
def _code(text):
    return compile(text, "function", "eval")


def value_of(text, row, **variable):
    """None where it is not real."""
    try:
        value = mp.mpmathify(eval(_code(text), NAMES | {name: mp.mpf(v) for name, v in (row | variable).items()}))
    except (ZeroDivisionError, ValueError):
        return None
    return mp.re(value) if mp.isfinite(value) and mp.im(value) == 0 else None


class Curve:
    def __init__(self, text, row, name, lower, upper):
        self.text, self.row, self.name, self.lower, self.upper = text, row, name, mp.mpf(lower), mp.mpf(upper)

    def __call__(self, at):
        """At the edge of its domain, which a bound may miss by rounding, the nearest value inside."""
        for nudge in (0, 1e-70, -1e-70, 1e-15, -1e-15):
            value = value_of(self.text, self.row, **{self.name: at + nudge * (abs(at) or mp.mpf(1e-20))})
            if value is not None:
                return value
        raise AssertionError(f"{self.text} is not real at {at}")

    def slope(self, at, side):
        step = side * mp.mpf(1e-40) * (abs(at) or mp.mpf(1e-20))
        return (self(at + step) - self(at)) / step


def best_gain(worth, at, low, high):
    """The most that a concave function gains from `at`, tried at distances that double."""
    here, gain = worth(at), mp.zero
    for room in (low - at, high - at):
        for power in range(-60, 1, 3) if room else ():
            found = worth(at + room * mp.ldexp(1, power)) - here
            if found < gain and found < -mp.mpf(1e-90) * abs(here):
                break
            gain = max(gain, found)
    return gain


class Judge:
    def __init__(self, problem, y):
        users, classes = problem["users"], problem["classes"]
        self.problem, self.y, self.codes = problem, [mp.mpf(float(amount)) for amount in y], list(users["class"])

        def curves(texts, table, name):
            rows = [
                {key: float(column[k]) for key, column in table.items() if key != "class"} for k in range(len(texts))
            ]
            return [Curve(text, row, name, row["lower"], row["upper"]) for text, row in zip(texts, rows, strict=True)]

        own = "h" in users  # each user then has its own use
        self.eta, self.mu = curves(problem["eta"], users, "y"), curves(problem["mu"], classes, "x")
        self.uses = curves(problem["phi"] if own else ["0"] * len(y), users, "y")
        self.phi = curves(["0"] * len(self.mu) if own else problem["phi"], classes, "x")
        self.members = [[j for j, code in enumerate(self.codes) if code == i] for i in range(len(self.mu))]
        self.x = [mp.fsum(self.y[j] for j in rows) for rows in self.members]
        self.sizes = [mp.fsum(abs(self.y[j]) for j in rows) for rows in self.members]
        self.ranges = [
            (
                max(f.lower, mp.fsum(self.eta[j].lower for j in rows)),
                min(f.upper, mp.fsum(self.eta[j].upper for j in rows)),
            )
            for f, rows in zip(self.mu, self.members, strict=True)
        ]
        terms = [f(y) for f, y in zip(self.eta, self.y, strict=True)] + [
            -f(x) for f, x in zip(self.mu, self.x, strict=True)
        ]
        self.objective, self.scale = mp.fsum(terms), mp.fsum(terms, absolute=True)
        triples = list(zip(self.phi, self.x, self.sizes, strict=True))
        triples += [(f, y, abs(y)) for f, y in zip(self.uses, self.y, strict=True)]
        self.slack = problem["capacity"] - mp.fsum(f(x) for f, x, _ in triples)
        self.usage = mp.fsum(abs(f(x)) + abs(f.slope(x, 1)) * size for f, x, size in triples) + abs(problem["capacity"])

    def is_feasible(self):
        within = all(f.lower <= y <= f.upper for f, y in zip(self.eta, self.y, strict=True))
        totals = all(
            f.lower - 1e-9 * s <= x <= f.upper + 1e-9 * s for f, x, s in zip(self.mu, self.x, self.sizes, strict=True)
        )
        return (
            within
            and totals
            and (abs(self.slack) if self.problem["sense"] == "==" else -self.slack) <= 1e-9 * self.usage
        )

    def shortfall(self, prices, price):
        """What could be gained at these prices, near the answer; and what rounding the amounts would change."""
        reach, gain = 2 * max(map(abs, self.y)), price * self.slack
        for f, use, y, i in zip(self.eta, self.uses, self.y, self.codes, strict=True):
            gain += best_gain(
                lambda t, f=f, use=use, p=prices[i]: f(t) - p * t - price * use(t),
                y,
                max(f.lower, y - reach),
                min(f.upper, y + reach),
            )
        for mu, phi, x, p, (low, high) in zip(self.mu, self.phi, self.x, prices, self.ranges, strict=True):
            low, high = min(max(low, x - reach), x), max(min(high, x + reach), x)
            gain += best_gain(lambda t, mu=mu, phi=phi, p=p: p * t - mu(t) - price * phi(t), x, low, high)
        turnover = (
            mp.fsum(abs(p) + abs(mu.slope(x, 1)) for p, mu, x in zip(prices, self.mu, self.x, strict=True)) * reach
        )
        wobble = mp.fsum(
            abs(f(y * (1 + mp.mpf(1e-15) * (1 if y < f.upper else -1) * mp.sign(y))) - f(y))
            for f, y in zip(self.eta, self.y, strict=True)
        )
        return gain, wobble + 1e-13 * (turnover + abs(price) * self.usage)

    def amounts_are_right(self):
        """Whether some prices are optimal for amounts near these. If the true optimum is near, its prices are."""
        step = Y_ERROR * max(map(abs, self.y)) or mp.mpf(Y_ERROR) * min(self.problem["users"]["k"])
        least, most = (-mp.inf, mp.inf) if self.problem["sense"] == "==" else (mp.zero, mp.inf)
        if self.problem["sense"] == "<=" and self.slack > 10 * Y_ERROR * self.usage + self._swing(step):
            most = mp.zero
        for mu, phi, x, rows, (floor, ceiling) in zip(
            self.mu, self.phi, self.x, self.members, self.ranges, strict=True
        ):
            # A class's price lies above each line in `cheap`, and below each in `dear`. A line is (a, b): a - b*price.
            up, down = x + len(rows) * step, x - len(rows) * step
            cheap = [self._line(j, step) for j in rows if self.y[j] + step < self.eta[j].upper]
            dear = [self._line(j, -step) for j in rows if self.y[j] - step > self.eta[j].lower]
            cheap += [(mu.slope(down, -1), -phi.slope(down, -1))] if down > floor else []
            dear += [(mu.slope(up, 1), -phi.slope(up, 1))] if up < ceiling else []
            for (a, b), (c, d) in itertools.product(cheap, dear):
                excess, saving = a - c - 1e-14 * min(abs(a), abs(c)), b - d
                if abs(saving) <= 1e-14 * abs(b):
                    if excess > 1e-60 * self.scale / step:
                        return False
                elif saving > 0:
                    least = max(least, excess / saving - 1e-14 * abs(excess / saving * b / saving))
                else:
                    most = min(most, excess / saving + 1e-14 * abs(excess / saving * b / saving))
        return least <= most + mp.mpf(1e-60) * self.scale / self.usage

    def _line(self, j, step):
        return tuple(f.slope(self.y[j] + step, mp.sign(step)) for f in (self.eta[j], self.uses[j]))

    def _swing(self, step):
        pairs = zip(self.phi + self.uses, self.x + self.y, strict=True)
        return mp.fsum(f(at + len(self.y) * step) - f(at) for f, at in pairs)


def faults_of(problem, solution, warned):
    """`warned` says whether an AccuracyWarning came with the solution."""
    judge = Judge(problem, solution.y)
    if not judge.is_feasible():
        yield "infeasible"
    prices = [mp.mpf(float(price)) for price in np.clip(solution.class_prices, -1e300, 1e300)]
    gain, rounding = judge.shortfall(prices, mp.mpf(float(np.clip(solution.capacity_price, -1e300, 1e300))))
    rounding += 1e-13 * judge.scale + mp.mpf(1e-290)
    if abs(solution.objective - judge.objective) > abs(solution.gap) + rounding:
        yield f"objective {solution.objective}, truly {mp.nstr(judge.objective, 17)}, with a gap of {solution.gap:.1e}"
    if gain > solution.gap + rounding and np.isfinite([solution.capacity_price, *solution.class_prices]).all():
        yield f"a gap of {solution.gap:.1e}, where {mp.nstr(gain, 2)} is to gain"
    if not warned and not solution.gap <= 1e-9 * judge.scale + 100 * rounding:
        yield f"a gap of {solution.gap:.1e} on a scale of {mp.nstr(judge.scale, 2)}, with no warning"
    if not warned and not judge.amounts_are_right():
        yield "y is wrong, with no warning"
