"""SciPy's splines as formulas, judged by their own calls."""

import pickle
import runpy

import numpy as np
import pytest
from scipy import interpolate, optimize

import symalloc

X = np.array([0, 0.7, 1.5, 2.5, 4, 6])
V = np.log1p(X)
FINE = np.linspace(0, 30, 400)

CONCAVE = {
    "natural": lambda: interpolate.CubicSpline(X, np.sin(X * np.pi / 6) + X / 5, bc_type="natural"),
    "natural B-spline": lambda: interpolate.make_interp_spline(X, np.sin(X * np.pi / 6), bc_type="natural"),
    "Hermite": lambda: interpolate.CubicHermiteSpline(X, V, 1 / (1 + X)),
    "Bernstein": lambda: interpolate.BPoly.from_derivatives(X, np.c_[V, 1 / (1 + X)]),
    "PPoly": lambda: interpolate.PPoly([[-0.1, 0], [1, 0.4], [0, 2.1]], [0, 3, 6]),
    "quintic": lambda: interpolate.make_interp_spline(FINE, np.log1p(FINE), k=5),
    "saturating": lambda: interpolate.make_interp_spline(2 * FINE, 1 - np.exp(-2 * FINE)),
    "far from zero": lambda: interpolate.make_interp_spline(FINE, 1e6 + np.log1p(FINE)),
    "straight": lambda: interpolate.CubicSpline(FINE, 0.3 * FINE + 0.1),
    "parabola": lambda: interpolate.UnivariateSpline(X, X - X**2 / 9, s=0),
    "smoothing": lambda: interpolate.make_smoothing_spline(X, V, lam=1.0),
    "linear interp1d": lambda: interpolate.interp1d(X[::-1], V[::-1]),
    "quadratic interp1d": lambda: interpolate.interp1d(X, X - X**2 / 9, kind="quadratic"),
}
WAVY = np.array([0, 0.1, 1.2, 1.3, 2.4, 2.5])


def solved(method="auto", **statement):
    return symalloc.solve(symalloc.Problem(**statement), method=method, backend="numpy")


def best_against_a_line(spline, slope, most):
    grid = np.linspace(0, most, 200_001)
    return (spline(grid) + slope * (most - grid)).max()


@pytest.mark.parametrize("name", CONCAVE)
def test_a_concave_spline_is_certified_without_branching(name):
    spline = CONCAVE[name]()
    found = solved(eta=[spline, "0.35*y"], users={"upper": [100, 100]}, capacity=5)
    assert found.certified
    assert found.method != "BB"
    assert found.objective == pytest.approx(spline(found.y[0]) + 0.35 * found.y[1], rel=1e-12)
    assert found.objective == pytest.approx(best_against_a_line(spline, 0.35, 5), rel=1e-8)


@pytest.mark.parametrize(
    "kind", [interpolate.PchipInterpolator, interpolate.Akima1DInterpolator, interpolate.CubicSpline]
)
def test_a_wavy_spline_needs_branching(kind):
    spline = kind(X, WAVY)
    statement = {"eta": [spline, "0.45*y"], "users": {"upper": [9, 9]}, "capacity": 5}
    with pytest.raises(symalloc.ConvexityError):
        solved(**statement)
    found = solved("BB", **statement)
    assert found.certified
    assert found.objective == pytest.approx(best_against_a_line(spline, 0.45, 5), rel=1e-8)


def test_a_slight_but_real_bend_is_not_taken_for_rounding():
    with pytest.raises(symalloc.ConvexityError):
        solved(eta=interpolate.CubicSpline(X, X + 1e-10 * X**2), users={"upper": [6, 6]}, capacity=5)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3, 1e6])
@pytest.mark.parametrize("count", [21, 101])
def test_natural_ends_and_flat_tops_are_concave_in_any_unit(unit, count):
    t = np.linspace(0, 1, count)
    natural = interpolate.make_interp_spline(unit * t, np.log1p(5 * t), bc_type="natural")
    capped = interpolate.interp1d(unit * t, -(np.maximum(0.5 - t, 0) ** 2))
    found = solved(eta=[natural, capped], users={}, capacity=1.1 * unit)
    assert found.certified
    assert found.objective == pytest.approx(natural(found.y[0]) + capped(found.y[1]), rel=1e-12)


def test_small_values_keep_their_digits_beside_vast_ones():
    knots = np.linspace(0, 60, 400)
    spline = interpolate.CubicSpline(knots, np.exp(knots))
    found = solved(cost=[spline, "3*y"], users={}, capacity=4, sense="==")
    assert spline(found.y[0], 1) == pytest.approx(3, rel=1e-9)


def test_each_user_has_its_own_spline_and_all_share_one_shape():
    rng = np.random.default_rng(0)
    splines = []
    for weight in rng.uniform(1, 3, 40):
        knots = np.linspace(0, rng.uniform(2, 9), rng.integers(50, 300))
        splines.append(interpolate.CubicSpline(knots, weight * np.log1p(knots)))

    def amounts(price):
        slopes = [(own.derivative(), own.x[-1]) for own in splines]
        return [end if d(end) > price else optimize.brentq(lambda y, d=d: d(y) - price, 0, end) for d, end in slopes]

    solver = symalloc.compile(symalloc.Problem(eta=splines, users={}, capacity=sum(amounts(0.5))), backend="numpy")
    found = pickle.loads(pickle.dumps(solver)).solve()
    assert found.certified
    np.testing.assert_allclose(found.y, amounts(0.5), rtol=1e-8)
    assert [term.role for term in solver.terms].count("eta") == 1


def test_functions_may_differ_in_numbers_and_in_tables():
    splines = [CONCAVE[name]() for name in ("natural", "Hermite", "parabola")]
    functions = [lambda y, a=a, s=s: a * s(y / a) for a, s in zip((0.9, 1.3, 2.0), splines, strict=True)]
    functions += [lambda y, a=a: a * np.interp(y, [0, a, 5], [0, 1, 1.5]) for a in (0.5, 1.5)]
    found = solved(eta=functions, users={}, capacity=7)
    assert found.certified
    assert found.objective == pytest.approx(sum(f(y) for f, y in zip(functions, found.y, strict=True)), rel=1e-12)
    grid = np.linspace(0, 5.3, 53_001)
    dual = sum((f(grid) - found.capacity_price * grid).max() for f in functions) + 7 * found.capacity_price
    assert found.objective == pytest.approx(dual, rel=1e-8)


def test_the_ends_of_a_spline_bound_the_amount():
    spline = interpolate.CubicSpline(X + 1, (X + 1) ** 2)
    assert solved(cost=spline, users={"upper": [50, 50]}, capacity=20).y == pytest.approx([1, 1])
    with pytest.raises(symalloc.InfeasibleError):
        solved(cost=spline, users={"upper": [50, 50]}, capacity=15, sense="==")
    with pytest.raises(symalloc.InputError, match="ends of a spline"):
        solved(cost=spline, users={"upper": [0.5, 50]}, capacity=15)


def test_a_spline_is_called_inside_a_function():
    spline = CONCAVE["natural"]()
    users = {"w": np.array([1, 2, 3.0]), "size": np.array([0.3, 1.1, 0.7])}
    before = dict(vars(interpolate.PPoly))
    found = solved(eta=lambda y, w, size: w * spline(y / size), users=users, capacity=4)
    assert found.certified
    slopes = users["w"] / users["size"] * spline(found.y / users["size"], 1)
    np.testing.assert_allclose(slopes, found.capacity_price, rtol=1e-8)
    np.testing.assert_allclose(found.gradient("w"), spline(found.y / users["size"]), rtol=1e-8)
    assert dict(vars(interpolate.PPoly)) == before


@pytest.mark.parametrize(
    ("with_spline", "as_text"),
    [
        (lambda s: {"mu": s}, {"mu": "x**2/9"}),
        (lambda s: {"mu": {"a": s, "b": "x"}}, {"mu": {"a": "x**2/9", "b": "x"}}),
        (lambda s: {"phi": s}, {"phi": "x**2/9"}),
        (lambda s: {"phi": lambda y, w: w * s(y)}, {"phi": "w*y**2/9"}),
        (
            lambda s: {"phi": {"p": s, "q": lambda y: s(2 * y)}, "capacity": {"p": 0.5, "q": 1.5}},
            {"phi": {"p": "x**2/9", "q": "4*y**2/9"}, "capacity": {"p": 0.5, "q": 1.5}},
        ),
    ],
)
def test_a_spline_serves_as_a_cost_or_a_use(with_spline, as_text):
    concave = interpolate.CubicSpline(X, X - X**2 / 13)
    common = {"users": {"w": [1, 2, 3], "class": ["a", "a", "b"]}, "capacity": 1.5}
    found = solved(eta=lambda y, w: w * concave(y), **common | with_spline(interpolate.CubicSpline(X, X**2 / 9)))
    assert found.certified
    np.testing.assert_allclose(found.y, solved(eta="w*(y - y**2/13)", **common | as_text).y, atol=1e-7)


def test_an_export_carries_the_splines(tmp_path):
    problem = symalloc.Problem(eta=[CONCAVE["natural"](), CONCAVE["Hermite"]()], users={"upper": [6, 6]}, capacity=4)
    solver = symalloc.compile(problem, backend="numpy")
    solver.export(tmp_path / "exported.py")
    found = runpy.run_path(str(tmp_path / "exported.py"))["solve"]({"upper": [6, 6]}, None, 4)
    np.testing.assert_allclose(found.y, solver.solve().y)


@pytest.mark.parametrize(
    ("spline", "words"),
    [
        (interpolate.interp1d(X, V, kind="nearest"), "continuous"),
        (interpolate.CubicSpline(X, np.c_[V, V]), "one value"),
        (interpolate.PPoly([[1.0], [np.nan]], [0, 1]), "finite"),
        (interpolate.PPoly([[1.0], [0]], [1, 0]), "descend"),
        (lambda y: interpolate.CubicSpline(X, V)(np.sqrt(y)), "affine"),
    ],
)
def test_what_is_not_one_curve_is_refused(spline, words):
    with pytest.raises(symalloc.InputError, match=words):
        solved(eta=spline, users={"upper": [1, 1]}, capacity=1)
