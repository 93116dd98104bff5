"""The vectorised elementary functions against the C library's."""

import numpy as np
import pytest

from symalloc.backends.machine import kernel
from symalloc.runtime import elementary

EDGES = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    0.5,
    2.0,
    -2.0,
    3.0,
    -3.0,
    np.inf,
    -np.inf,
    np.nan,
    5e-324,
    1e-310,
    1.7e308,
    709.7,
    -745.0,
]


def mapped(function, *columns):
    @kernel
    def unary(out, first):
        for k in range(len(out)):
            out[k] = function(first[k])

    @kernel
    def binary(out, first, second):
        for k in range(len(out)):
            out[k] = function(first[k], second[k])

    out = np.empty(len(columns[0]))
    (unary if len(columns) == 1 else binary)(out, *columns)
    return out


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "cosh", "tanh"])
def test_within_four_units_in_the_last_place(name):
    rng = np.random.default_rng(0)
    sizes = np.concatenate(
        [10 ** rng.uniform(-300, 300, 20_000), rng.uniform(0, 3, 20_000), rng.uniform(0, 720, 20_000)]
    )
    points = np.concatenate([sizes, -sizes, EDGES])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(points)
    np.testing.assert_allclose(mapped(getattr(elementary, name), points), expected, rtol=4 * 2.0**-52, atol=1e-323)


def test_power():
    rng, edges = (
        np.random.default_rng(0),
        np.meshgrid(EDGES[:9] + [np.inf, np.nan], EDGES[:9] + [np.inf, -np.inf, np.nan]),
    )
    keep = ~((edges[0] < 0) & np.isinf(edges[1])) & ~((edges[0] == 0) & np.signbit(edges[0]))
    base = np.append(10 ** rng.uniform(-100, 100, 50_000), edges[0][keep])
    exponent = np.append(rng.uniform(-4, 4, 50_000), edges[1][keep])
    with np.errstate(all="ignore"):
        expected = base**exponent
    np.testing.assert_allclose(mapped(elementary.power, base, exponent), expected, rtol=6 * 2.0**-52, atol=1e-323)
