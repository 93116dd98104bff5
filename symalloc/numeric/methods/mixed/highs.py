"""A mixed-integer linear programme, and the one call that has HiGHS solve it.

The call goes through `highspy`, and not `scipy.optimize.milp`, which is as fast. SciPy's has no callback, so it can
neither report progress nor be interrupted. It takes no start, warns when a tolerance is set, and in some builds prints.

HiGHS's tolerances are absolute, so the programme is scaled first. Every factor is a power of two, which is exact.
"""

from __future__ import annotations

import enum
import math
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

HIGHS_TOLERANCE = 1e-7  # on wholeness and on scaled constraints
STRICT_HIGHS_TOLERANCE = 1e-9
HIGHS_BOUND_ERROR = 1e-6  # what its dual bound is allowed for those tolerances, in the scaled objective
LEAST_SCALED_GAP = 1e-4
LARGEST_SCALED_GAIN = 2.0**30
LARGEST_SCALED_ENTRY = 2.0**16
FEWEST_INTERIOR_POINT_CONSTRAINTS = 1000  # of a linear programme; from here the simplex method is the slower
SECONDS_BETWEEN_REPORTS = 0.1
BRIEF_SEARCH_OPTIONS = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
}
PRIMAL_SIMPLEX = 4
RANGE_MARGIN = 1e-4  # by which the range of a scaled amount is widened, which is far more than the tolerances

MixedWatch = Callable[[int, float, float], None]  # is told the count of nodes, the best objective and the dual bound


class MixedProgramme(NamedTuple):
    """Maximise `gains @ y + constant`, with `least <= matrix @ y <= most` and `lower <= y <= upper`."""

    gains: np.ndarray
    matrix: Any  # a SciPy sparse array, with a line for each constraint
    least: np.ndarray
    most: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_whole: np.ndarray
    constant: float = 0.0
    is_scaled: bool = False  # whether the amounts and the constraints are in units that suit HiGHS already


class MixedStatus(enum.Enum):
    """How HiGHS ended."""

    SOLVED = enum.auto()  # to within the gap
    INFEASIBLE = enum.auto()  # or nothing is better than the cutoff
    UNBOUNDED = enum.auto()  # the relaxation has a ray; there may still be no feasible point
    LATE = enum.auto()  # the time or the nodes ran out
    FAILED = enum.auto()


class MixedAnswer(NamedTuple):
    """What HiGHS found. The amounts keep their bounds and wholeness exactly, but the constraints only nearly."""

    status: MixedStatus
    amounts: np.ndarray | None
    dual_bound: float  # never below the cutoff, and infinite if nothing is known
    nodes: int
    prices: np.ndarray | None = None  # if no amount is whole: each constraint's multiplier, positive where `most` binds


class _MixedScales(NamedTuple):
    """The units in which HiGHS sees the amounts, the constraints and the objective."""

    amounts: np.ndarray
    constraints: np.ndarray
    objective: float


def solve_mixed(
    programme: MixedProgramme,
    gap: float,
    deadline: float = math.inf,
    *,
    relative_gap: float = 0.0,
    cutoff: float = -math.inf,
    start: np.ndarray | None = None,
    most_nodes: int | None = None,
    is_strict: bool = False,
    cuts_at_nodes: bool = True,
    is_brief: bool = False,
    watch: MixedWatch | None = None,
) -> MixedAnswer:
    """Solve a programme until either the absolute or the relative gap is met, or `time.monotonic` passes the deadline.

    Only objectives above `cutoff` are searched for. `is_strict` tightens the tolerances, for a programme whose first
    answer was not feasible enough. Without `cuts_at_nodes`, cuts are made only at the root.
    `is_brief` is for one of many small programmes, and leaves out what pays only in a long search.
    """
    import highspy

    if not len(programme.gains):
        return _answer_without_amounts(programme, cutoff)
    if time.monotonic() >= deadline:
        return MixedAnswer(MixedStatus.LATE, None, math.inf, 0)
    scales = _mixed_scales(programme, gap, relative_gap)
    tolerance = STRICT_HIGHS_TOLERANCE if is_strict else HIGHS_TOLERANCE
    options: dict[str, float | str] = {
        "output_flag": False,
        "threads": 1,
        "time_limit": max(deadline - time.monotonic(), 0.0),
        "mip_allow_cut_separation_at_nodes": cuts_at_nodes,
        "mip_abs_gap": gap / scales.objective,
        "mip_rel_gap": relative_gap,
        "mip_feasibility_tolerance": tolerance,
        "primal_feasibility_tolerance": tolerance,
        "dual_feasibility_tolerance": tolerance,
    }
    if is_brief:
        options |= BRIEF_SEARCH_OPTIONS
    if most_nodes is not None:
        options["mip_max_nodes"] = most_nodes
    if programme.is_whole.any():
        options["objective_bound"] = -cutoff / scales.objective
    elif len(programme.least) >= FEWEST_INTERIOR_POINT_CONSTRAINTS:
        options["solver"] = "ipm"
    highs = highspy.Highs()
    for name, value in options.items():
        highs.setOptionValue(name, value)
    if _pass_programme(highs, programme, scales) == highspy.HighsStatus.kError:
        return MixedAnswer(MixedStatus.FAILED, None, math.inf, 0)
    if start is not None and programme.is_whole.any():
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start / scales.amounts)
    _run_highs(highs, scales.objective, watch)
    return _read_mixed_answer(highs, programme, scales, cutoff)


def linear_ranges(programme: MixedProgramme, columns: np.ndarray, deadline: float) -> np.ndarray:
    """Return a line of lower and one of upper bounds on these amounts, over the linear relaxation's feasible points.

    Each bound takes one linear programme, which starts from the last one's basis.
    """
    import highspy

    count = len(programme.gains)
    programme = programme._replace(gains=np.zeros(count), is_whole=np.zeros(count, bool), constant=0.0)
    scales = _mixed_scales(programme, 0.0, 0.0)
    ranges = np.array([programme.lower[columns], programme.upper[columns]]) / scales.amounts[columns]
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("simplex_strategy", PRIMAL_SIMPLEX)
    is_open = np.full(ranges.shape, _pass_programme(highs, programme, scales) != highspy.HighsStatus.kError)
    for end, place in np.ndindex(ranges.shape):
        if not is_open[end, place] or time.monotonic() > deadline:
            continue
        outward = 1.0 if end else -1.0
        highs.changeColCost(int(columns[place]), -outward)
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            break
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            amounts = np.array(highs.getSolution().col_value)[columns]
            is_open &= np.abs(amounts - ranges) > RANGE_MARGIN  # a bound that is attained cannot be narrowed
            if is_open[end, place]:
                ranges[end, place] = amounts[place] + outward * RANGE_MARGIN * max(1.0, abs(amounts[place]))
        highs.changeColCost(int(columns[place]), 0.0)
    return np.clip(ranges * scales.amounts[columns], programme.lower[columns], programme.upper[columns])


def _answer_without_amounts(programme: MixedProgramme, cutoff: float) -> MixedAnswer:
    if np.all(programme.least <= 0) and np.all(programme.most >= 0):
        prices = np.zeros(len(programme.least))
        return MixedAnswer(MixedStatus.SOLVED, np.zeros(0), max(programme.constant, cutoff), 0, prices)
    return MixedAnswer(MixedStatus.INFEASIBLE, None, cutoff, 0)


def _power_of_two_near(sizes: Any) -> np.ndarray:
    """Return the largest powers of two that do not exceed the sizes, or 1 for a size that is zero or infinite."""
    is_usable = np.isfinite(sizes) & (sizes > 0)
    return np.ldexp(0.5, np.frexp(np.where(is_usable, sizes, 1.0))[1])


def _largest_by_index(index: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    largest = np.zeros(count)
    np.maximum.at(largest, index, values)
    return largest


def _amount_units(programme: MixedProgramme, lines: np.ndarray, columns: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Return each amount's unit: its larger bound, or what would fill its constraints if that is less."""
    ends = np.abs([programme.least, programme.most])
    line_sizes = np.where(np.isfinite(ends), ends, 0.0).max(axis=0)
    reach = np.maximum(np.abs(programme.lower), np.abs(programme.upper))
    sizes = np.where(programme.is_whole, 1.0, 0.0)
    for _ in range(3):  # a constraint whose ends are zero takes its size from the amounts that have one already
        terms = _largest_by_index(lines, entries * sizes[columns], len(line_sizes))
        line_sizes = np.where(line_sizes > 0, line_sizes, terms)
        filling = _largest_by_index(columns, line_sizes[lines] / entries, len(reach))
        found = np.minimum(reach, np.where(filling > 0, filling, np.inf))
        sizes = np.where(programme.is_whole, 1.0, np.where(np.isfinite(found), found, 0.0))
    return _power_of_two_near(sizes)


def _mixed_scales(programme: MixedProgramme, gap: float, relative_gap: float) -> _MixedScales:
    """Return units in which the tolerances are negligible. What is of a moderate size already keeps its unit."""
    matrix = programme.matrix.tocoo()
    is_entry = matrix.data != 0
    lines = matrix.row[is_entry]
    columns = matrix.col[is_entry]
    entries = np.abs(matrix.data[is_entry])
    amounts = _amount_units(programme, lines, columns, entries)
    is_free = programme.lower < programme.upper
    largest_entries = _largest_by_index(lines, entries * amounts[columns], len(programme.least))
    constraints = _power_of_two_near(largest_entries / np.clip(largest_entries, 1.0, LARGEST_SCALED_ENTRY))
    if programme.is_scaled:
        amounts = np.ones(len(amounts))
        constraints = np.ones(len(constraints))
    largest_gain = float(np.max(np.abs(programme.gains) * amounts, where=is_free, initial=0.0))
    wanted = min(max(gap, relative_gap * largest_gain) / LEAST_SCALED_GAP, largest_gain)
    objective = float(_power_of_two_near(max(wanted, largest_gain / LARGEST_SCALED_GAIN)))
    return _MixedScales(amounts, constraints, objective)


def _pass_programme(highs: Any, programme: MixedProgramme, scales: _MixedScales) -> Any:
    """Give HiGHS the scaled programme, as a minimisation, and return its status."""
    import highspy

    matrix = programme.matrix.tocsc()
    entries = matrix.data * np.repeat(scales.amounts, np.diff(matrix.indptr)) / scales.constraints[matrix.indices]
    return highs.passModel(
        len(programme.gains),
        len(programme.least),
        len(entries),
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize),
        -programme.constant / scales.objective,
        -programme.gains * scales.amounts / scales.objective,
        programme.lower / scales.amounts,
        programme.upper / scales.amounts,
        programme.least / scales.constraints,
        programme.most / scales.constraints,
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        entries,
        programme.is_whole.astype(np.int32),
    )


def _run_highs(highs: Any, unit: float, watch: MixedWatch | None) -> None:
    """Run HiGHS in a thread of its own, while this one reports progress and stays open to Ctrl-C.

    HiGHS keeps a scheduler for each calling thread, so ours cannot clash with one that the program has set up.
    """
    is_cancelled = threading.Event()
    has_ended = threading.Event()
    progress = (0, -math.inf, math.inf)

    def stop_if_cancelled(event: Any) -> None:
        if is_cancelled.is_set():
            event.interrupt()

    def note_progress(event: Any) -> None:
        nonlocal progress
        facts = event.data_out
        progress = (facts.mip_node_count, -facts.mip_primal_bound * unit, -facts.mip_dual_bound * unit)
        stop_if_cancelled(event)

    def run() -> None:
        try:
            highs.run()
        finally:
            has_ended.set()

    highs.cbMipInterrupt.subscribe(note_progress)
    highs.cbIpmInterrupt.subscribe(stop_if_cancelled)
    worker = threading.Thread(target=run, name="symalloc-highs")
    worker.start()
    try:
        while not has_ended.wait(SECONDS_BETWEEN_REPORTS):
            if watch is not None:
                watch(*progress)
    finally:
        is_cancelled.set()
        worker.join()
        highs.clearCallbacks()


def _read_mixed_answer(highs: Any, programme: MixedProgramme, scales: _MixedScales, cutoff: float) -> MixedAnswer:
    import highspy

    ending = highspy.HighsModelStatus
    status = {
        ending.kOptimal: MixedStatus.SOLVED,
        ending.kInfeasible: MixedStatus.INFEASIBLE,
        ending.kObjectiveBound: MixedStatus.INFEASIBLE,
        ending.kUnbounded: MixedStatus.UNBOUNDED,
        ending.kUnboundedOrInfeasible: MixedStatus.UNBOUNDED,
        ending.kTimeLimit: MixedStatus.LATE,
        ending.kSolutionLimit: MixedStatus.LATE,
    }.get(highs.getModelStatus(), MixedStatus.FAILED)
    facts = highs.getInfo()
    solution = highs.getSolution()
    amounts = None
    is_feasible = facts.primal_solution_status == highspy.kSolutionStatusFeasible
    if solution.value_valid and (status is MixedStatus.SOLVED or is_feasible):
        amounts = np.array(solution.col_value) * scales.amounts
        amounts = np.clip(np.where(programme.is_whole, np.rint(amounts), amounts), programme.lower, programme.upper)
        amounts += 0.0  # clears the sign of a zero
    prices = None
    scaled_bound = math.inf
    if status is MixedStatus.INFEASIBLE:
        scaled_bound = -math.inf
    elif programme.is_whole.any():
        if status in (MixedStatus.SOLVED, MixedStatus.LATE):
            scaled_bound = -facts.mip_dual_bound
    elif status is MixedStatus.SOLVED:
        scaled_bound = -facts.objective_function_value
        prices = -np.array(solution.row_dual) * scales.objective / scales.constraints
    dual_bound = max(scaled_bound * scales.objective, cutoff) + HIGHS_BOUND_ERROR * scales.objective
    return MixedAnswer(status, amounts, dual_bound, max(int(facts.mip_node_count), 0), prices)
