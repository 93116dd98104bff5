"""The one call to HiGHS: its scaling, its statuses, its silence and its interruption."""

import itertools
import math
import threading

import numpy as np
import pytest
from scipy.sparse import csr_array

from symalloc.numeric.methods.mixed.highs import MixedProgramme, MixedStatus, solve_mixed


def knapsack(count, lines, gain_scale=1.0, use_scale=1.0):
    rng = np.random.default_rng(0)
    uses = rng.uniform(1, 1000, (lines, count))
    gains = (uses.mean(axis=0) + rng.uniform(0, 100, count)) * gain_scale
    uses *= use_scale
    bounds = np.zeros(count), np.ones(count)
    is_whole = np.ones(count, bool)
    return MixedProgramme(gains, csr_array(uses), np.full(lines, -np.inf), uses.sum(axis=1) / 2, *bounds, is_whole)


def best_of(programme):
    points = np.array(list(itertools.product([0, 1], repeat=len(programme.gains))))
    return (points @ programme.gains)[(points @ programme.matrix.T <= programme.most).all(axis=1)].max()


@pytest.mark.parametrize("gain_scale, use_scale", [(1, 1), (1e-12, 1e9), (1e9, 1e-12)])
def test_the_gap_is_met_in_silence_at_any_scale(gain_scale, use_scale, capfd):
    programme = knapsack(10, 2, gain_scale, use_scale)
    best = best_of(programme)
    answer = solve_mixed(programme, 1e-10 * best)
    assert programme.gains @ answer.amounts == pytest.approx(best, rel=1e-12, abs=0)
    assert best <= answer.dual_bound <= best * (1 + 2e-10)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_cutoff_keeps_the_bound_true(factor):
    programme = knapsack(10, 2)._replace(constant=500.0)
    best = best_of(programme) + 500
    answer = solve_mixed(programme, 1e-6, cutoff=factor * best, start=np.zeros(10))
    assert answer.dual_bound == pytest.approx(max(factor, 1) * best, rel=1e-8)


def test_a_linear_programme_has_prices():
    ends = np.array([-np.inf]), np.array([3e-6])
    bounds = np.zeros(2), np.array([2e-6, np.inf])
    programme = MixedProgramme(np.array([5.0, 2.0]), csr_array([[1.0, 1.0]]), *ends, *bounds, np.zeros(2, bool))
    answer = solve_mixed(programme, 0.0)
    assert answer.amounts == pytest.approx([2e-6, 1e-6], rel=1e-12)
    assert answer.prices == pytest.approx([2.0])


def test_infeasible_and_unbounded_programmes_are_told_apart():
    programme = knapsack(4, 1)
    infeasible = solve_mixed(programme._replace(most=np.array([-1.0])), 0.0)
    assert (infeasible.status, infeasible.dual_bound) == (MixedStatus.INFEASIBLE, -math.inf)
    unbounded = solve_mixed(programme._replace(most=np.array([np.inf]), upper=np.full(4, np.inf)), 0.0)
    assert (unbounded.status, unbounded.dual_bound) == (MixedStatus.UNBOUNDED, math.inf)


def test_an_interruption_leaves_nothing_running():
    def interrupt(nodes, objective, dual_bound):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve_mixed(knapsack(200, 20), 0.0, watch=interrupt)
    assert "symalloc-highs" not in [thread.name for thread in threading.enumerate()]
