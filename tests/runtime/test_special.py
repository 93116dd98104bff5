import mpmath
import numpy as np
import pytest

from symalloc.runtime import special

WIDE = np.concatenate([-np.logspace(-12, 2.8, 40), np.logspace(-12, 2.8, 40)])
POSITIVE = np.logspace(-8, 8, 60)
CASES = {
    "softplus": (lambda u: mpmath.log1p(mpmath.exp(u)), WIDE),
    "logcosh": (lambda u: mpmath.log(mpmath.cosh(u)), WIDE),
    "erfcx": (lambda u: mpmath.exp(u * u) * mpmath.erfc(u), POSITIVE),
    "logerfc": (lambda u: mpmath.log(mpmath.erfc(u)), np.logspace(-1, 6, 40)),
    "digamma": (mpmath.digamma, POSITIVE),
    "trigamma": (lambda u: mpmath.polygamma(1, u), POSITIVE),
    "wright_omega": (lambda t: mpmath.lambertw(mpmath.exp(t)), np.append(WIDE, [1e4, 1e12])),
    "lambert_upper": (mpmath.lambertw, np.append(np.logspace(-20, 300, 60), -np.logspace(-20, -0.44, 30))),
    "lambert_lower": (lambda u: mpmath.lambertw(u, -1), -np.logspace(-300, -0.44, 200)),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_mpmath(name):
    exact, points = CASES[name]
    with mpmath.workdps(60), np.errstate(all="ignore"):
        expected = [float(exact(mpmath.mpf(point))) for point in points]
        np.testing.assert_allclose(getattr(special, name)(points), expected, rtol=2e-13)
