"""Curved pieces that cross, against a dense grid."""

import numpy as np
import pytest
from shortcuts import compiled, solved

import symalloc

W, K = np.array([1.0, 2.5, 4.0]), np.array([3.0, 0.7, 1.9])
FEES = {
    "Min(w*sqrt(y), k*y)": lambda y: np.minimum(W * np.sqrt(y), K * y),
    "w*Min(log(1 + k*y), 1.5)": lambda y: W * np.minimum(np.log1p(K * y), 1.5),
    "Min(w*y/(k + y), y)": lambda y: np.minimum(W * y / (K + y), y),
    "Min(w*y - y**2/4, k)": lambda y: np.minimum(W * y - y**2 / 4, K),
}


@pytest.mark.parametrize("eta", FEES)
def test_the_crossing_has_a_formula_and_each_user_takes_its_best(eta):
    solver = compiled(eta=eta, users={"w": W, "k": K}, upper=3, capacity=2.5)
    solution, grid = solver.solve(), np.linspace(0, 3, 30_001)[:, None]
    assert solution.certified and "_switch1" not in solver.source
    best = (FEES[eta](grid) - solution.capacity_price * grid).max(axis=0)
    assert (FEES[eta](solution.y) - solution.capacity_price * solution.y >= best - 1e-12).all()


SEARCHED = {
    "Min(w*log(1 + y), k*y/2)": lambda y, w, k: np.minimum(w * np.log1p(y), k * y / 2),
    "Min(w*(1 - exp(-y)), k*y/3)": lambda y, w, k: np.minimum(-w * np.expm1(-y), k * y / 3),
    "y + 2*Min(w*log(1 + y), k*sqrt(y))": lambda y, w, k: y + 2 * np.minimum(w * np.log1p(y), k * np.sqrt(y)),
    "w*y - Max(exp(y), k*y**2 + 1)": lambda y, w, k: w * y - np.maximum(np.exp(y), k * y**2 + 1),
}


@pytest.mark.parametrize("eta", SEARCHED)
def test_crossings_with_no_formula_are_certified_in_many_rows(eta):
    w, k = np.random.default_rng(0).uniform(1, 5, (2, 3_000))
    k[:3] = w[:3] * [1, 2, 3]  # curves that touch at zero
    solution, grid = solved(eta=eta, users={"w": w, "k": k}, upper=3, capacity=1_000), np.linspace(0, 3, 601)[:, None]
    fees, price = SEARCHED[eta](solution.y, w, k), solution.capacity_price
    assert solution.certified and solution.objective == pytest.approx(fees.sum(), rel=1e-12)
    assert (fees - price * solution.y >= (SEARCHED[eta](grid, w, k) - price * grid).max(axis=0) - 1e-12).all()


def with_no_search(monkeypatch, **problem):
    """The fees cross at y = 2.51. The line, which is the lesser before that, stands in throughout."""
    monkeypatch.setattr("symalloc.numeric.passes.pieces.crossings", lambda *_: [])
    monkeypatch.setattr("symalloc.numeric.proofs.breakpoints._check_listed", lambda *_: None)
    monkeypatch.setattr("symalloc.routes.check_witnesses", lambda *_: None)
    return solved(**{"eta": "s*Min(2*log(1 + y), y)", "users": {"s": [1.0]}, "upper": 9} | problem)


FORMS = [{}, {"phi": "s*y"}, {"integer": True}, {"integer": True, "phi": "s*y"}, {"phi": {"a": "y", "b": "y/2"}}]


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_a_missed_crossing_is_certified_only_if_the_answer_is_right(form, monkeypatch):
    def capacity(level):
        return dict.fromkeys("ab", level) if type(form.get("phi")) is dict else level

    right = with_no_search(monkeypatch, capacity=capacity(2), **form)
    assert right.certified and right.objective == pytest.approx(2)
    with pytest.warns(symalloc.ConvexityWarning, match="missed a kink .* in row 0"):
        assert not with_no_search(monkeypatch, capacity=capacity(5), **form).certified


def test_a_missed_crossing_that_could_hide_a_better_answer_is_never_certified(monkeypatch):
    with pytest.warns(symalloc.ConvexityWarning, match="no kink but those found"):
        assert not with_no_search(monkeypatch, users={"s": [-1.0]}, capacity=5).certified


@pytest.mark.parametrize("penalty", ["Max(0, y - w)**1.5", "Max(0, y - w)**2", "Abs(y - w)**1.5", "Max(y - w, 0)**p"])
def test_a_power_of_a_hinge_needs_no_list_of_pieces(penalty, monkeypatch):
    monkeypatch.delattr("symalloc.numeric.passes.blocks.cut_into_pieces")
    users = {"w": [0.5, 2.9], "k": 1.0}
    solution = solved(eta=f"3*sqrt(y) - k*{penalty}", users=users, parameters={"p": 1.5}, upper=3, capacity=3)
    step = 1e-6
    more, less = (
        solved(eta=f"3*sqrt(y) - k*{penalty}", users=users, parameters={"p": 1.5}, upper=3, capacity=3 + h).y
        for h in (step, -step)
    )
    assert solution.certified
    np.testing.assert_allclose(solution.marginal_allocation, (more - less) / (2 * step), atol=1e-6)


@pytest.mark.parametrize("fee", ["Min(sqrt(y - 0.5) + 3, y)", "y - Max(y**2, -5 - log(y - 0.2))"])
def test_a_term_that_is_never_chosen_must_still_be_real(fee):
    with pytest.raises(symalloc.DomainError) as caught:
        solved(eta=fee, users={"lower": [0.6, 0.0]}, upper=3, capacity=4)
    assert caught.value.row == 1 and caught.value.point < 0.5


def test_a_term_need_be_real_only_on_the_piece_that_has_it():
    fee = "Piecewise((Min(1 + log(y), 2), y > 1), (y, True))"
    assert solved(eta=fee, users={"lower": [-2, -2]}, upper=9, capacity=4).objective == pytest.approx(2 + np.log(4))


@pytest.mark.parametrize("power", [1.001, 1.02])
@pytest.mark.parametrize(("hinge", "capacity", "other"), [("Max(0, y - 1)", 5, 4), ("Max(0, 1 - y)", 3, 2)])
def test_a_power_barely_above_one_holds_a_user_as_a_kink_does(hinge, capacity, other, power):
    fees = [f"sqrt(y) - {hinge}**p", "y/4" if other == 4 else "0.9*y"]
    solution = solved(eta=fees, users={"p": [power, power]}, upper=9, capacity=capacity)
    assert solution.certified
    np.testing.assert_allclose(solution.y, [1, other], rtol=1e-12)
