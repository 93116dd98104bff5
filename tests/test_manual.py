"""Every Python block of the manual runs and prints what is shown, and every example runs."""

import contextlib
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
from economic_dispatch import dispatch, generators_and_load
from shortcuts import output_of

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)
EXAMPLES = {  # a script, and something that it must print
    "quickstart": "def eta_inverse",
    "carbon_cap": "lignite",
    "battery": "The battery saves",
    "network_rates": "certified",
    "chargers": "Solution by BB: objective 24.2714",
    "coupons": "400 of 2000 customers get a coupon.",
    "apportionment": "Jefferson             33",
    "s_shaped_marketing": "Solution by BB: objective 732.971",
    "economic_dispatch": "125,947.87",
    "service_classes": "certified",
    "water_filling": "slot 2",
    "stratified_sampling": "upper",
    "marketing_budget": "1 infeasible",
    "inspect_code": "def eta_inverse",
    "reproduce_paper": "DMLAS",
}


def steady(text):
    """Without what rounding or layout may change."""
    return re.sub(r"gap \S+", "gap", text).split()


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, namespace)
        assert steady(printed.getvalue()) == steady(shown)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_example_is_listed():
    assert {path.stem for path in ROOT.glob("examples/*.py")} == {*EXAMPLES, "paper_families"}


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name):
    assert EXAMPLES[name] in output_of(ROOT / "examples" / f"{name}.py")


def test_dispatch_costs_what_scipy_finds():
    generators, load = generators_and_load()
    a, b, c, lower, upper = generators.values()
    meets_load = scipy.optimize.LinearConstraint(np.ones(len(a)), load, load)
    best = scipy.optimize.minimize(
        lambda p: ((a * p + b) * p + c).sum() / 1e3, upper * load / upper.sum(), jac=lambda p: (2 * a * p + b) / 1e3,
        bounds=scipy.optimize.Bounds(lower, upper), constraints=meets_load,
        method="SLSQP", tol=1e-12, options={"maxiter": 2000},
    )  # fmt: skip
    solution = dispatch(generators, load)
    assert solution.objective == pytest.approx(1e3 * best.fun, rel=1e-8)
    np.testing.assert_allclose(solution.y, best.x, atol=0.05)
