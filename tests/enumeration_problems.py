"""Problems with fewer than ten users, in every combination of wholeness, shape, constraints and scale.

`drawn(seed)` gives one. Its `arguments` are those of `symalloc.Problem`, and its `method` is that of `compile`.
"""

import re
from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint

import symalloc

SEEDS_PER_MODEL = 20  # consecutive seeds share their formulas, and so one compiled model
MOST_ALLOCATIONS = 12_000  # of whole amounts, in one problem

FEES = {
    "affine": ["w*y", "w*y", "(w - 2*k)*y + k"],
    "concave": [
        "w*log(1 + y*k)",
        "-w*(y - 2*k)**2",
        "w*Min(y, 1.7*k)",
        "w*sqrt(y)",
        "-w/(y + k)",
        "w*(1 - exp(-k*y))",
        "w*log(y + k) - Abs(y - 2)",
        "y*log(1 + w/(y + 1))",
        "w*log(y)",
    ],
    "any shape": [
        "w*y**3/(k**3 + y**3)",
        "w*y**(k/2 + 0.3)/(1 + y**(k/2 + 0.3))",
        "w/(1 + exp(4*(k + 1 - y)))",
        "w*y - y**2/4 - Abs(2*sin(k*(y - 0.5)))",
        "w*y**2 - k*y",
        "k*y - w*sqrt(y)",
        "w*sqrt(y) + k*y**2/100",
        "w*sin(k*y)*y",
        "Piecewise((0, y <= 0), (w*sqrt(y) - k, True))",
        "Piecewise((0, y <= 0), (-w - k*y, True))",
        "Piecewise((0, y <= 0), (-oo, y < k), (w*log(1 + y) - 1, True))",
        "Piecewise((w*y, y < k), (w*y + 1, y <= 2*k), (y, True))",
        "Piecewise((0, y < k), (w, y < 2*k), (w + k, True))",
        "Max(w*y - 3*k, sqrt(y))",
        "w*y - 2*ceiling(y/k)",
        "Max(sin(3*y), w*cos(k*y)/2)",
        "w*exp(-(4*(y - k))**2) + y/5",
    ],
}
CLASS_COSTS = {"affine": ["0", "q*x"], "curved": ["0", "q*x", "q*x**2/2", "q*Max(x - 2.5, 0)", "q*exp(x/4)"]}
# Each capacity has its own columns: c and o are positive, and d has either sign.
RISING_USES = ["x", "o*x", "c*y"]
AFFINE_USES = [*RISING_USES, "x", "c*y", "d*y"]
CONVEX_USES = {
    "<=": ["x**2*o/5", "c*y**2/3", "c/(1 + y)", "Abs(y - c)", "y**2/4 - c*y"],
    ">=": ["c*sqrt(y)", "o*log(1 + x)", "y - c*y**2/20"],
}
ODD_USES = {
    "<=": [
        "Piecewise((0, y <= 0), (c + y, True))",
        "Piecewise((0, y <= 0), (1, True))",
        "c*y**2/(2 + y**2)",
        "c*sqrt(y)",
        "y + sin(c*y)",
        "c*ceiling(y/2)",
    ],
    ">=": ["c*y**2/(2 + y**2)", "Piecewise((0, y < k), (c, True))", "c*y**2", "y + sin(c*y)"],
}
LIMITS = ["groups", "crossed", "running", "matrix"]
FUNCTIONS = {name: getattr(np, name) for name in ("log", "exp", "sqrt", "sin", "cos")}
FUNCTIONS |= {"Abs": np.abs, "Min": np.minimum, "Max": np.maximum, "ceiling": np.ceil, "oo": np.inf}
FUNCTIONS["Piecewise"] = lambda *pairs: np.select([c for _, c in pairs[:-1]], [v for v, _ in pairs[:-1]], pairs[-1][0])


class Use(NamedTuple):
    text: str
    sense: str


class Model(NamedTuple):
    """The formulas, before scaling, and the kinds of data that go with them."""

    amounts: str
    shape: str
    fee: str
    role: str
    classes: str
    class_cost: str
    uses: list[Use]
    limits: str | None
    is_scaled: bool
    method: str

    @property
    def has_several(self):
        return len(self.uses) > 1 or self.limits is not None

    @property
    def has_affine_uses(self):
        return all(use.text in AFFINE_USES for use in self.uses)

    @property
    def is_affine(self):
        return self.shape == "affine" and self.class_cost in CLASS_COSTS["affine"] and self.has_affine_uses

    @property
    def bounds_every_user(self):
        return any(use.text in RISING_USES and use.sense != ">=" for use in self.uses)

    @property
    def kinds(self):
        """The words by which a run can select models."""
        words = {"several" if self.has_several else "one", "affine" if self.is_affine else "curved"}
        return words | {
            self.amounts,
            self.classes,
            self.limits,
            self.method,
            "scaled" if self.is_scaled else "unscaled",
        }


class Constraint(NamedTuple):
    """A capacity, as its text and the interval that it allows."""

    text: str
    lower: float
    upper: float
    scale: float
    is_affine: bool


class Case(NamedTuple):
    model: Model
    arguments: dict
    capacities: list[Constraint]
    lines: LinearConstraint  # the limits and the classes' bounds, written out
    whole: np.ndarray
    unit: np.ndarray  # the scale of each user's amount: a power of two, so that jumps lie exactly on floats
    reach: np.ndarray  # the upper bounds, with finite numbers in place of infinite ones
    anchor: np.ndarray  # the allocation from which the constraints' bounds were drawn
    scale: float  # of the objective

    @property
    def method(self):
        return self.model.method


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def model_of(seed):
    rng = np.random.default_rng([seed // SEEDS_PER_MODEL, 0])
    is_affine = rng.random() < 0.2
    shape = "affine" if is_affine else pick(rng, ["affine", "concave", "concave", *["any shape"] * 4])
    by_name = shape == "any shape" or rng.random() < 0.3
    amounts = pick(rng, ["whole", "whole", "mixed", *["continuous"] * (2 if by_name and not is_affine else 0)])
    classes = pick(rng, ["classless", "classless", "classes", "classes", *["menus"] * (amounts == "whole")])
    limits = pick(rng, LIMITS) if rng.random() < 0.4 else None
    uses = []
    for _ in range(pick(rng, [0, 1, 1, 2] if limits else [1, 1, 1, 2, 3])):
        sense = pick(rng, ["<=", "<=", "<=", ">=", "=="])
        if is_affine or sense == "==" or rng.random() < 0.4:
            uses.append(Use(pick(rng, AFFINE_USES), sense))
        else:
            uses.append(Use(pick(rng, (ODD_USES if by_name and rng.random() < 0.65 else CONVEX_USES)[sense]), sense))
    return Model(
        amounts=amounts,
        shape=shape,
        fee=pick(rng, FEES[shape]),
        role=pick(rng, ["eta", "eta", "cost"]),
        classes=classes,
        class_cost="0" if classes == "classless" else pick(rng, CLASS_COSTS["affine" if is_affine else "curved"]),
        uses=uses,
        limits=limits,
        is_scaled=bool(rng.random() < 0.45),
        method="BB" if by_name else "auto",
    )


def is_in_x(text):
    return re.search(r"\bx\b", text) is not None


def membership(arguments):
    """A line for each class, with ones for its users."""
    return 1.0 * (np.arange(len(arguments["classes"]["q"]))[:, None] == arguments["users"]["class"])


def terms(text, arguments, y):
    """The value of `text` for each user or class, with a line for each line of `y`."""
    amounts = y @ membership(arguments).T if is_in_x(text) else y
    names = arguments["classes" if is_in_x(text) else "users"] | arguments["parameters"] | {"x": amounts, "y": amounts}
    with np.errstate(all="ignore"):
        return np.broadcast_to(eval(text, FUNCTIONS, names), amounts.shape)


def scaled(text, factor, model):
    """The same function in other units."""
    if not model.is_scaled or text == "0":
        return text
    in_units = re.sub(r"\by\b", "(y/h)", re.sub(r"\bx\b", "(x/H)", text))
    return f"{factor}*({in_units})"


def drawn_tables(rng, model):
    """The users and the classes, in unscaled amounts and with finite bounds."""
    count = rng.integers(2 if model.amounts == "mixed" else 1, 10)
    class_count = 1 if model.classes == "classless" else rng.integers(1, 5)

    def numbers(size, *choices):  # few values make ties
        return rng.choice(choices, size) if rng.random() < 0.5 else rng.uniform(choices[0], choices[-1], size)

    lower = rng.choice([0, 0, 0, 0, 0, 1, 0.5, -2 if model.is_affine else 0], count)
    widest = np.floor(MOST_ALLOCATIONS ** (1 / count)) - 1
    users = {"w": numbers(count, 1.0, 2.0, 4.0), "k": np.round(64 * numbers(count, 0.5, 1, 2)) / 64, "lower": lower}
    users["width"] = rng.choice([1, 4, 4, 5.5, pick(rng, [0, 3, 12])], count)
    classes = {"q": numbers(class_count, 0.1, 0.5)}
    for index in range(len(model.uses)):
        users[f"c{index}"] = pick(rng, [rng.integers(1, 5, count) / pick(rng, [1, 2, 10]), rng.uniform(0.2, 4, count)])
        users[f"d{index}"] = rng.integers(-3, 5, count) / pick(rng, [1, 2, 10])
        classes[f"o{index}"] = rng.choice([1, 1.5, 2], class_count)
    if rng.random() < 0.15:  # twins
        users = {name: np.full(count, cells[0]) for name, cells in users.items()}
    users["class"] = rng.integers(0, class_count, count)
    users["whole"] = np.full(count, model.amounts == "whole")
    if model.amounts == "mixed":
        users["whole"] = rng.permutation(count) < rng.integers(1, count)
    width = users.pop("width")
    users["upper"] = users["lower"] + np.where(users["whole"], np.minimum(width, widest), width)
    if model.classes == "menus":
        users |= {"lower": np.zeros(count), "upper": np.ones(count)}
    return users, classes


def drawn_anchor(rng, model, users):
    lower, upper = users["lower"], users["upper"]
    if model.classes == "menus":
        order = rng.permutation(len(lower))
        return 1.0 * np.isin(np.arange(len(lower)), order[np.unique(users["class"][order], return_index=True)[1]])
    anchor = np.round(4 * rng.uniform(lower, upper)) / 4
    anchor = np.where(rng.random(len(lower)) < 0.25, lower, anchor)
    return np.where(users["whole"], np.clip(np.rint(anchor), np.ceil(lower), np.floor(upper)), anchor)


def drawn_ends(rng, totals, scale):
    """Bounds on some totals: above, below, on both sides or equal. Now and then they exclude the totals."""
    sides = pick(rng, ["upper", "upper", "upper", "lower", "both", "equal"])
    above, below = scale * rng.choice([0, 0, 0.3, 1, 2.5, -0.7], (2, len(totals)), p=[0.19] * 5 + [0.05])
    if sides == "equal":
        return totals, totals
    lower = totals - below if sides != "upper" else np.full(len(totals), -np.inf)
    upper = totals + above if sides != "lower" else np.full(len(totals), np.inf)
    return np.minimum(lower, upper), upper


def drawn_limits(rng, kind, unit, anchor, scale):
    """The limits as `Problem` takes them, the columns that they read, and each limit written out."""
    count = len(anchor)
    if kind == "matrix":
        matrix = rng.choice([0, 0, 1, 1, 2, 0.3, -1], (rng.integers(1, 4), count)) * scale / unit
        written = LinearConstraint(matrix, *drawn_ends(rng, matrix @ anchor, scale))
        return {"matrix": written}, {}, [written]
    weights = rng.choice(pick(rng, [[1.0], [1, 2, 0.3], [1, 2, -1]]), count) * scale / unit
    limits, columns, lines = {}, {"a": weights}, []
    for name in {"groups": ["region"], "crossed": ["region", "channel"], "running": ["step"]}[kind]:
        labels, codes = np.unique(rng.integers(0, 5 if kind == "running" else 3, count), return_inverse=True)
        matrix = weights * (np.greater_equal if kind == "running" else np.equal)(labels[:, None], labels[codes])
        lower, upper = drawn_ends(rng, matrix @ anchor, scale)
        columns |= {name: labels[codes], f"{name}_least": lower[codes], f"{name}_most": upper[codes]}
        grouping = {"along" if kind == "running" else "by": name}
        limits[name] = symalloc.Limit("a*y", lower=f"{name}_least", upper=f"{name}_most", **grouping)
        lines.append(LinearConstraint(matrix, lower, upper))
    return limits, columns, lines


def drawn_capacities(rng, model, arguments, anchor):
    capacities = []
    for index, use in enumerate(model.uses):
        text = scaled(re.sub(r"\b([cdo])\b", rf"\g<1>{index}", use.text), f"U{index}", model)
        scale = arguments["parameters"].get(f"U{index}", 1.0)
        slack = rng.choice(
            [0, 0.3, 1, -0.7], p=[0.85, 0.05, 0.05, 0.05] if use.sense == "==" else [0.45, 0.25, 0.1, 0.2]
        )
        bound = float(terms(text, arguments, anchor[None]).sum() + scale * (-slack if use.sense == ">=" else slack))
        lower = -np.inf if use.sense == "<=" else bound
        upper = np.inf if use.sense == ">=" else bound
        capacities.append(Constraint(text, lower, upper, scale, use.text in AFFINE_USES))
    return capacities


def stated_capacities(model, capacities):
    stated = {"phi": {}, "sense": {}, "capacity": {}}
    for name, use, capacity in zip("ABC", model.uses, capacities, strict=False):
        stated["phi"][name] = capacity.text
        stated["sense"][name] = use.sense
        stated["capacity"][name] = capacity.lower if use.sense == ">=" else capacity.upper
    if len(capacities) == 1:
        return {key: by_name["A"] for key, by_name in stated.items()}
    return stated if capacities else {}


def drawn(seed):
    model, rng = model_of(seed), np.random.default_rng([seed, 1])
    users, classes = drawn_tables(rng, model)
    anchor = drawn_anchor(rng, model, users)

    def scale():
        return 10.0 ** pick(rng, [-6, -6, -3, 0, 0, 3, 6, 9, 9]) if model.is_scaled else 1.0

    sums_amounts = model.classes != "classless" or any(is_in_x(use.text) for use in model.uses)
    amount_scale = 1.0 if sums_amounts and users["whole"].any() else 2.0 ** np.round(np.log2(scale()))
    unit = np.where(users["whole"], 1.0, amount_scale)
    anchor, reach = anchor * unit, users["upper"] * unit
    users |= {"lower": users["lower"] * unit, "upper": reach}
    parameters = {}
    if model.is_scaled:
        users["h"] = unit
        parameters = {"S": scale(), "H": amount_scale} | {f"U{index}": scale() for index in range(len(model.uses))}
    may_be_open = model.bounds_every_user or model.method == "auto" or model.is_affine
    if may_be_open and model.classes != "menus" and rng.random() < 0.15:
        users["upper"] = np.where(rng.random(len(unit)) < 0.4, np.inf, reach)

    fee = model.fee if model.role == "eta" else f"-({model.fee})"
    arguments = {model.role: scaled(fee, "S", model), "mu": scaled(model.class_cost, "S", model)}
    arguments |= {"users": users, "classes": classes, "parameters": parameters}
    arguments["integer"] = {"whole": True, "mixed": "whole", "continuous": False}[model.amounts]
    capacities = drawn_capacities(rng, model, arguments, anchor)
    arguments |= stated_capacities(model, capacities)

    members = membership(arguments)
    if model.classes == "menus":
        classes |= {"lower": members.max(axis=1) * (rng.random() < 0.4), "upper": np.ones(len(members))}
    elif model.classes == "classes" and rng.random() < 0.5:
        classes["lower"], classes["upper"] = drawn_ends(rng, members @ anchor, amount_scale)
    lines = [LinearConstraint(members, classes.get("lower", -np.inf), classes.get("upper", np.inf))]
    if model.limits:
        arguments["limits"], columns, written = drawn_limits(rng, model.limits, unit, anchor, scale())
        users |= columns
        lines += written
    stacked = LinearConstraint(*(np.concatenate([getattr(own, part) for own in lines]) for part in ("A", "lb", "ub")))
    return Case(model, arguments, capacities, stacked, users["whole"], unit, reach, anchor, parameters.get("S", 1.0))
