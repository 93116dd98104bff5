"""Problems from keyword arguments, in one call."""

import os
import subprocess
import sys

import pytest

import symalloc


def quickly(quick, cases):
    """Parameters, of which only the `quick` ones run without --thorough."""
    return [pytest.param(case, marks=() if case in quick else pytest.mark.thorough) for case in cases]


def compiled(backend="numpy", method="auto", **arguments):
    return symalloc.compile(symalloc.Problem(**arguments), method=method, backend=backend)


def solved(tol=1e-9, **arguments):
    return compiled(**arguments).solve(tol=tol)


def output_of(*arguments, cwd=None, **environment):
    """What a new Python process prints. It must succeed, and warn of nothing."""
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", *map(str, arguments)],
        env={**os.environ, **{name: str(value) for name, value in environment.items()}},
        capture_output=True, text=True, cwd=cwd, timeout=300,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return done.stdout
