"""Linear limits, beside the faster of HiGHS and Clarabel. Their times are their own, without CVXPY's.

python examples/benchmarks/limits.py [LINE ...] [--ours] [--backend numpy] [--shrink 100]
"""

import math
import statistics
import sys
import time
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import cvxpy as cp
import numpy as np
from command_line import asked_lines
from forms import peak_bytes
from limit_workloads import media_plan, network, public, public_names, several_capacities, storage

import symalloc

LEADS = {  # each line's workload and its arguments, of which the first sets the size
    "network": (network, 100_000, 1000),
    "media-large": (media_plan, 10, 200, 52),
    "media-small": (media_plan, 4, 5, 52),
    "storage-linear": (storage, 8760, False),
    "storage-wear": (storage, 100_000, True),
    "capacities-5": (several_capacities, 100_000, 5),
    "capacities-30": (several_capacities, 100_000, 30),
}
GROWTHS = {f"growth-{name}": line for name, line in LEADS.items() if name not in ("media-small", "capacities-30")}
ALLOWANCE = 2e-3  # seconds added to a peer's time on a public case, for reading the columns and for the certificate
PATIENCE = 2.0  # seconds after which a solver is not run again


class Resolves:
    """Re-solves of a workload, each on a column that the solver has not seen."""

    def __init__(self, workload, backend):
        self.workload, self.rng = workload, np.random.default_rng(0)
        self.solver = symalloc.compile(symalloc.Problem(**workload.case), backend=backend)
        self.first, self.seconds = self.solver.solve(), []

    def prepared(self):
        column = np.asarray(self.workload.case["users"][self.workload.column], float)
        moved = column * (1 + self.workload.spread * self.rng.uniform(-1, 1, len(column)))
        return lambda: self.solver.solve(users={self.workload.column: moved})

    def measure(self, count):
        for work in (self.prepared() for _ in range(count)):
            began = time.perf_counter()
            solution = work()
            self.seconds.append(time.perf_counter() - began)
            if not solution.certified:
                raise AssertionError("the answer is not certified")
        return statistics.median(self.seconds)


def _peers_of(model):
    """HiGHS takes quadratic programmes too, but by an active-set method that suits only small ones."""
    is_small = model.size_metrics.num_scalar_variables <= 2000
    return [cp.CLARABEL, cp.HIGHS] if model.is_lp() or (model.is_qp() and is_small) else [cp.CLARABEL]


def _seconds_of(peer, model, best):
    """Infinite if the peer fails, or misses the certified optimum."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the answer is checked below
            model.solve(peer, warm_start=False, time_limit=600.0)
    except cp.SolverError:
        return math.inf
    agrees = model.value is not None and abs(model.value - best) <= 1e-5 * (1 + abs(best))
    return model.solver_stats.solve_time if agrees else math.inf


def _in_turns(workload, backend, with_peers):
    """Our median seconds, and each peer's. Taking turns shares out the machine's slow spells."""
    ours = Resolves(workload, backend)
    best = -ours.first.objective if "cost" in workload.case else ours.first.objective
    model = workload.model() if with_peers else None
    runs = {peer: [] for peer in _peers_of(model)} if with_peers else {}
    for _ in range(7):
        if sum(ours.seconds) < PATIENCE:
            ours.measure(3)
        for peer, own in runs.items():
            if sum(own) < PATIENCE:
                own.append(_seconds_of(peer, model, best))
    return ours.measure(2), {peer: statistics.median(own) for peer, own in runs.items()}


def _milliseconds(seconds):
    return "" if seconds is None else "failed" if math.isinf(seconds) else f"{1e3 * seconds:,.2f}"


def _times(title, ours, peers):
    """The start of a table's row, and the faster peer's seconds, which are NaN if none succeeded."""
    row = {"Work": title, "symalloc, ms": _milliseconds(ours)}
    row |= {"HiGHS, ms": _milliseconds(peers.get(cp.HIGHS)), "Clarabel, ms": _milliseconds(peers.get(cp.CLARABEL))}
    return row, min(filter(math.isfinite, peers.values()), default=math.nan)


def _ratio(value):
    return "" if math.isnan(value) else f"{value:,.2f}"


def _title(make, *arguments):
    return f"`{make.__name__}({', '.join(map(str, arguments))})`"


def public_case(name, backend="numba", with_peers=True):
    ours, peers = _in_turns(public(name), backend, with_peers)
    row, faster = _times(name, ours, peers)
    return row | {"Times the peer's plus 2 ms": _ratio(ours / (faster + ALLOWANCE))}


def lead_on_peers(line, backend="numba", with_peers=True):
    make, *arguments = line
    ours, peers = _in_turns(make(*arguments), backend, with_peers)
    row, faster = _times(_title(*line), ours, peers)
    return row | {"Lead": _ratio(faster / ours)}


def tenfold(line, backend="numba"):
    """What ten times the users or the steps cost. The memory is what Python and NumPy allocate, without HiGHS's."""
    make, size, *rest = line
    small, large = (Resolves(make(own, *rest), backend) for own in (size, 10 * size))
    for _ in range(3):
        before, after = small.measure(3), large.measure(1)
    peak_before, peak_after = peak_bytes(small.prepared()), peak_bytes(large.prepared())
    return {
        "Work": _title(make, 10 * size, *rest),
        "ms": _milliseconds(after),
        "Time, times a tenth's": _ratio(after / before),
        "Peak, MB": f"{peak_after / 1e6:,.1f}",
        "Peak, times a tenth's": _ratio(peak_after / peak_before),
    }


def main():
    cases = public_names()
    groups = {"public": cases, "leads": list(LEADS), "growth": list(GROWTHS)}
    lines = [*cases, *LEADS, *GROWTHS]
    asked, options = asked_lines(__doc__, groups, lines)
    if "public" in asked and not cases:
        print("The public cases are skipped: ../shared is not beside this checkout.")
    for name in (name for own in asked for name in groups.get(own, [own])):
        if name in cases:
            row = public_case(name, options.backend, not options.ours)
        else:
            make, size, *rest = (LEADS | GROWTHS)[name]
            line = make, max(1, size // options.shrink), *rest
            row = (
                lead_on_peers(line, options.backend, not options.ours)
                if name in LEADS
                else tenfold(line, options.backend)
            )
        print(" | ".join(f"{header}: {cell}" for header, cell in row.items() if cell), flush=True)


if __name__ == "__main__":
    main()
