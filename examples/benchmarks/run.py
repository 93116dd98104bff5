"""Time symalloc beside CVXPY with Clarabel, Ipopt, HiGHS, SCIP and plain C, and print the tables of the manual.

pip install ".[benchmarks]"
python examples/benchmarks/run.py [--only SECTION ...] [--plot FILE]
"""

import argparse
import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import numpy as np
from branching import whole_water_filling
from combined import COUPONS, CURVES_UNDER_LIMITS, MEMORY, ONE_CAPACITY, linear_cases
from compact import beside_cvxpygen, beside_plain_c
from fees import FEES, water_filling, with_fee
from forms import draws, equal_statements, negated, own_use, peak_bytes
from limit_workloads import public_names
from limits import GROWTHS, LEADS, lead_on_peers, public_case, tenfold
from paper_families import NAMES, family
from peers import peers_of
from scaling import on_cluster, scenarios
from startup import first_answer, waits
from timing import Ours, in_turns, numbers_of
from tqdm import tqdm

CURVES = {}  # for the plot: each solver's seconds on family Q, by size


def shown(seconds):
    return (
        seconds
        if isinstance(seconds, str)
        else f"{1e3 * seconds:,.{max(0, 2 - int(np.floor(np.log10(1e3 * seconds))))}f}"
    )


def lead(times, ours):
    times = [seconds for seconds in times if not isinstance(seconds, str)]
    return f"{min(times) / ours:,.1f}" if times else ""


def beside_peers(name, users):
    ours, on_numpy, times = in_turns(name, family(name, users), peers_of(name), 21 if users < 10_000 else 1)
    if name == "Q":
        for label, seconds in {"symalloc, Numba": ours, "symalloc, NumPy": on_numpy, **times}.items():
            CURVES.setdefault(label, {})[users] = seconds
    general = [seconds for label, seconds in times.items() if label != "C"]
    row = {"Family": name, "Numba, ms": shown(ours), "NumPy, ms": shown(on_numpy)}
    row |= {f"{label}, ms": shown(times.get(label, "")) for label in ("Clarabel", "Ipopt", "HiGHS", "C")}
    return row | {
        "Lead on general": lead(general, ours),
        "Lead on C": lead([times.get("C", "")], ours),
        "NumPy's lead": lead(general, on_numpy),
    }


def in_units(title, make, warm=False):
    ours = Ours(make(), warm=warm).measure(15)
    return {"Work": title, "ms": shown(ours.seconds), "Units": f"{ours.seconds / ours.unit:.1f}", "Passes": ours.passes}


def knapsack(count):
    case = family("Q", count, 1)
    case["classes"] = {"upper": np.array([1e30]), "m1": np.zeros(1), "f1": np.ones(1)}
    return {**case, "mu": "m1*x", "phi": "f1*x", "capacity": 0.25 * count}


def shuffled(case):
    order = np.random.default_rng(0).permutation(len(case["users"]["class"]))
    return {**case, "users": {name: values[order] for name, values in case["users"].items()}}


def unequal(case):
    """Each class has half as many users as the one before it, down to about one."""
    count, classes = len(case["users"]["class"]), len(case["classes"]["upper"])
    labels = np.minimum(-np.log2(1 - np.arange(count) / count), classes - 1).astype(int)
    return {**case, "users": {**case["users"], "class": labels}}


def no_inverse(case):
    return {**case, "eta": "e2*log(1 + e0 + e1*y) + 1 - exp(-e1*y) - y**2/9"}


def growth(name):
    small, large = Ours(family(name, 10**6)), Ours(family(name, 10**7))
    for _ in range(5):
        seconds = {10**6: small.measure(5).seconds, 10**7: large.measure(1).seconds}
    if name == "Q":
        CURVES.setdefault("symalloc, Numba", {}).update(seconds)
    solver, columns = large.solver, numbers_of(large.case)
    peak = peak_bytes(lambda: solver.solve(users=columns)) / sum(values.nbytes for values in columns.values())
    return {
        "Family": name,
        "10 million, ms": shown(seconds[10**7]),
        "Times 1 million": f"{seconds[10**7] / seconds[10**6]:.1f}",
        "Peak allocation / new columns": f"{peak:.1f}",
    }


def startup(name):
    ours, theirs = np.median([[first_answer(name, side) for side in ("symalloc", "CVXPY")] for _ in range(5)], axis=0)
    return {"Family": name, "symalloc, s": f"{ours:.2f}", "CVXPY, s": f"{theirs:.2f}", "Ratio": f"{ours / theirs:.2f}"}


MILLION = 10**6
SECTIONS = {
    "hand": (
        "Water-filling, beside a hand-written solver",
        [(water_filling, n, "numba") for n in (5, 50, 500, 5_000)]
        + [(water_filling, 50, w) for w in ("numpy", "anew")],
    ),
    "small": ("510 users, 25 classes", [(beside_peers, name, 510) for name in NAMES]),
    "middle": ("10,000 users", [(beside_peers, "Q", 10_000)]),
    "large": ("100,000 users", [(beside_peers, name, 100_000) for name in NAMES]),
    "million": (
        "1,000,000 users",
        [
            *((in_units, name, lambda name=name: family(name, MILLION)) for name in NAMES),
            (in_units, "Quadratic knapsack, one class", lambda: knapsack(MILLION)),
            (in_units, "Q, one user in each class", lambda: family("Q", MILLION, MILLION)),
            (in_units, "E, one user in each class", lambda: family("E", MILLION, MILLION)),
            (in_units, "Q, ten users in each class", lambda: family("Q", MILLION, MILLION // 10)),
            (in_units, "E, shuffled rows", lambda: shuffled(family("E", MILLION))),
            (in_units, "E, very unequal classes", lambda: unequal(family("E", MILLION))),
            (in_units, "E, with `start`", lambda: family("E", MILLION), True),
            (in_units, "No closed-form inverse", lambda: no_inverse(family("LG", MILLION))),
        ],
    ),
    "fees": (
        "Other fees, 1,000,000 users; the last has 100,000",
        [(with_fee, name, MILLION // 10 if "no formula" in name else MILLION) for name in FEES],
    ),
    "signs": (
        "Time as a share of the plain form's",
        [(negated, n, users) for n in ("Q", "LG") for users in (510, MILLION)],
    ),
    "spellings": ("Equal statements", [(equal_statements, count) for count in (500, 200_000)]),
    "forms": (
        "In the user's own terms",
        [
            (own_use, "`phi=c*y`"),
            (
                lambda: own_use(
                    "`phi=c*y`, with a cost and a bound for each class",
                    mu="x**2/2e5",
                    classes={"upper": np.linspace(1.5e4, 4e4, 25)},
                ),
            ),
            *((draws, count) for count in (400, 4_000, 40_000)),
        ],
    ),
    "compact": ("Exported C, 510 users", [(beside_plain_c, name) for name in ("Q", "EQ", "E", "LG")]),
    "cvxpygen": ("Exported C beside CVXPYgen's, family Q", [(beside_cvxpygen, "ECOS")]),
    "public": ("Linear limits, in public test sets", [(public_case, name) for name in public_names()]),
    "limits": ("Linear limits", [(lead_on_peers, line) for line in LEADS.values()]),
    "tenfold": ("Linear limits, at ten times the users or the steps", [(tenfold, line) for line in GROWTHS.values()]),
    "whole": ("Whole amounts", [(whole_water_filling, MILLION)]),
    "branching": ("Functions that are not convex", list(ONE_CAPACITY.values())),
    "knapsacks": ("Whole amounts with linear fees and uses", list(linear_cases().values())),
    "coupons": ("Menus under budgets, at `tol=1e-5`", list(COUPONS.values())),
    "menus": ("A million menus, at `tol=1e-5`", list(MEMORY.values())),
    "curves": ("S-curves under limits, at `tol=1e-4`", list(CURVES_UNDER_LIMITS.values())),
    "growth": ("From 1 to 10 million users", [(growth, name) for name in NAMES]),
    "startup": ("First answer in a new process", [(startup, name) for name in NAMES]),
    "waits": ("Compiling, in a new process", [(waits,)]),
    "cluster": (
        "Users in Parquet, on a local cluster",
        [(on_cluster, name, users) for name in ("Q", "LG", "L") for users in (10 * MILLION, 50 * MILLION)],
    ),
    "scenarios": ("5,000 scenarios", [(scenarios, users) for users in (510, 10_000)]),
}


def plot(path):
    from matplotlib.figure import Figure

    figure = Figure((8, 4), layout="constrained")
    axes = figure.subplots()
    for label, times in CURVES.items():
        points = sorted((users, seconds) for users, seconds in times.items() if not isinstance(seconds, str))
        axes.loglog(*zip(*points, strict=True), "o-", label=label + " (fails beyond)" * (len(points) < len(times)))
    axes.set(xlabel="users", ylabel="seconds for one solve", title="Family Q, 25 classes")
    figure.legend(frameon=False, loc="outside right center")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--plot", type=Path, help="write time against size to this image")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi|peers")
    with tqdm(total=sum(len(SECTIONS[section][1]) for section in options.only), unit="case") as bar:
        for title, jobs in map(SECTIONS.get, options.only):
            if not jobs:
                bar.write(f"\n### {title}\n\nSkipped: ../shared is not beside this checkout.")
                continue
            rows = []
            for job, *arguments in jobs:
                rows += found if type(found := job(*arguments)) is list else [found]
                bar.update()
            lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
            bar.write(f"\n### {title}\n\n" + "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines))
    if options.plot:
        plot(options.plot)


if __name__ == "__main__":
    main()
