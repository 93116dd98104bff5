"""The formulas of users who pay the capacity price for their own use, composed from those of the parts."""

from __future__ import annotations

from symalloc.codegen.source import Definition, user_passes
from symalloc.runtime.program import Branch, Curve

_TEMPLATES = {
    "value": (
        "eta - mu - capacity_price*phi, for data with one user in each class.",
        "return {eta}_value(y{e}) - {mu}_value(y{m}) - charged(capacity_price, {phi}_value(y{p}))",
    ),
    "slopes": (
        "Its derivatives.",
        """fee, cost, use = {eta}_slopes(y{e}), {mu}_slopes(y{m}), {phi}_slopes(y{p})
    slope = fee[0] - cost[0] - charged(capacity_price, use[0])
    return slope, fee[1] - cost[1] - charged(capacity_price, use[1])""",
    ),
    "errors": (
        "Their rounding errors.",
        """fee, cost, use = {eta}_errors(y{e}), {mu}_errors(y{m}), {phi}_errors(y{p})
    weight, slopes = abs(capacity_price), abs({eta}_slopes(y{e})[0]) + abs({mu}_slopes(y{m})[0])
    value_error = fee[0] + cost[0] + charged(weight, use[0])
    slope_error = fee[1] + cost[1] + charged(weight, use[1]) + 16.0*slopes
    return value_error, slope_error, fee[2] + cost[2] + charged(weight, use[2])""",
    ),
    "usage": (
        "The gain, the use, and the use's slope.",
        "return {eta}_value(y{e}) - {mu}_value(y{m}), {phi}_value(y{p}), {phi}_slopes(y{p})[0]",
    ),
}
_BY_FEE = "return {eta}_inverse(price + {mu}_slopes(price{m})[0] + capacity_price*{phi}_slopes(price{p})[0]{e})"


def merged_curve(eta: Curve, mu: Curve, phi: Curve) -> tuple[Curve, list[Definition]] | None:
    """None unless the three are smooth, and not all affine."""
    curves, degrees = (eta, mu, phi), [eta.degree, mu.degree, phi.degree]
    if any(curve.piecewise for curve in curves) or set(degrees) <= {0, 1}:
        return None
    branches = [curve.branches[0] for curve in curves]
    columns = [[f"{branch.name}_{name}" for name in branch.columns] for branch in branches]
    # The users' own names need not be identifiers.
    arguments = ["".join(f", {branch.name}{k}" for k in range(1, len(branch.columns) + 1)) for branch in branches]
    names = dict(
        zip(("eta", "mu", "phi", "e", "m", "p"), [branch.name for branch in branches] + arguments, strict=True)
    )
    names["all"] = "".join(arguments)
    definitions = [
        Definition(
            "formula", comment, f"def net_{kind}(y, capacity_price{names['all']}):\n    {body.format(**names)}\n"
        )
        for kind, (comment, body) in _TEMPLATES.items()
    ]
    interior = "on_line" if None not in degrees else "by_newton"
    if eta.degree is None and not branches[0].searched and set(degrees[1:]) <= {0, 1}:
        text = f"def net_inverse(price, capacity_price{names['all']}):\n    {_BY_FEE.format(**names)}\n"
        interior, definitions = (
            "by_guess",
            [*definitions, Definition("formula", "Where its slope equals a price.", text)],
        )
    definitions += user_passes("net", interior, priced=True)
    fragile = any(branch.fragile for branch in branches)
    branch = Branch("net", tuple(sum(columns, [])), (), False, interior == "by_newton", fragile, (), priced=True)
    return Curve("eta", "net", eta.text, (), None, (branch,), False, 0), definitions
