"""Whole amounts and functions of any shape, in every combination with the other features."""

import enumeration
import pytest
from enumeration_problems import SEEDS_PER_MODEL
from shortcuts import quickly


@pytest.mark.parametrize("first", quickly([200, 220, 420, 440, 720], range(0, 5_000, SEEDS_PER_MODEL)))
def test_against_enumeration(first):
    for seed in range(first, first + SEEDS_PER_MODEL):
        enumeration.check(seed)


@pytest.mark.parametrize("seed", quickly([20, 200], [20, 60, 200, 400, 480]))
def test_against_enumeration_in_machine_code(seed):
    enumeration.check(seed, "numba")
