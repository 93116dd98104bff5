import contextlib

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import symalloc
from symalloc.symbolic.model.parser import parse

y, a, b = sp.symbols("y a b")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-y^2", -(y**2)),
        ("2**-y", 2**-y),
        ("a**b**y", a ** (b**y)),
        ("a/b*y - a - b", a / b * y - a - b),
        ("ln(y) + log(y, 2)", sp.log(y) + sp.log(y) / sp.log(2)),
        ("1_000*pi*y/3", 1000 * sp.pi * y / 3),
        ("Piecewise((y, 0 < y <= a), (a, True))", sp.Piecewise((y, (y > 0) & (y <= a)), (a, True))),
        (
            "gamma*lambda + E*I - N/S",
            (lambda g, m, e, i, n, s: g * m + e * i - n / s)(*sp.symbols("gamma lambda E I N S")),
        ),
    ],
)
def test_reads_mathematics(text, expected):
    assert parse(text, "eta") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "__import__"),
        ("y.real", "out of place"),
        ("2 y", r"Write \*"),
        ("log(y", "missing"),
        ("", "ends too soon"),
        ("besselj(0, y)", "besselj"),
        ("logg(y)", "Did you mean 'log'"),
        ("np.log(y)", "without its module"),
        ("y if y < 1 else 1", "Piecewise"),
        ("normcdf(y)", "erf"),
        ("y > 1", "condition"),
        ("9**9**9**9", "limit"),
        ("(y + 1)**100000", "limit"),
        ("1e999*y", "limit"),
        ("1e-999*y", "limit"),
        ("Piecewise((y, y & (y < 1)), (1, True))", "joins conditions only"),
        ("(" * 41 + "y" + ")" * 41, "40 levels"),
        ("(" * 500 + "y" + ")" * 500, "limit"),
        ("y+" * 30_000 + "y", "limit"),
        ("y/0", "infinite|real"),
    ],
    ids=lambda value: value[:20],
)
def test_refuses_with_a_reason(text, message):
    with pytest.raises(symalloc.InputError, match=message):
        symalloc.Problem(eta=text, users={}, capacity=1)


TOKENS = "y a 0 1 2 .5 9 999 1e300 + - * / ** ^ ( ) ( ) , < == & ~ True pi log( exp( Min( sqrt( Abs( gamma( Piecewise(("


@settings(max_examples=600)
@given(st.text() | st.lists(st.sampled_from(TOKENS.split()), max_size=12).map(" ".join))
def test_any_text_is_an_expression_or_an_input_error(text):
    with contextlib.suppress(symalloc.InputError):
        assert isinstance(parse(text, "eta"), sp.Expr)
        symalloc.Problem(eta=text, users={"a": [1.0]}, capacity=1)
