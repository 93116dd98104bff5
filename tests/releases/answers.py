"""Solves a model's problems through public names that every release has.

As a script, it reads a JSON list of models and prints their answers, by whichever symalloc is on the path.
"""

import json
import signal
import sys
import warnings

import symalloc

MOST_SECONDS = 3  # a slower answer is not recorded, so that the record replays quickly


def answer_of(solve):
    """What a call returns or raises, in a form that JSON can hold."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution = solve()
        except Exception as error:
            return {"error": f"{type(error).__name__}: {error}"}
    answer = {name: getattr(solution, name) for name in ("objective", "gap", "capacity_price", "method")}
    return answer | {
        "y": solution.y.tolist(),
        "class_prices": solution.class_prices.tolist(),
        "certified": bool(solution.certified),
        "warnings": sorted({warning.category.__name__ for warning in caught}),
    }


def answers_to(model, backend="numpy", resolving=True):
    """Yields an answer for each set of data. If `resolving`, every second one is a re-solve of the one before."""
    solver = None

    def solve(data, afresh):
        nonlocal solver
        if afresh or solver is None:
            problem = symalloc.Problem(**model["statement"], **data)
            solver = symalloc.compile(problem, method=model["method"], backend=backend)
            return solver.solve(tol=model["tol"])
        return solver.solve(**data, tol=model["tol"])

    for k, data in enumerate(model["data"]):
        yield answer_of(lambda k=k, data=data: solve(data, afresh=k % 2 == 0 or not resolving))


def _give_up(*_):
    raise TimeoutError(f"no answer within {MOST_SECONDS} s")


def answers_in_time(model):
    """Fresh answers, each within a limit on processor time. The first release has no `time_limit`."""
    signal.signal(signal.SIGVTALRM, _give_up)
    answers, found = answers_to(model, resolving=False), []
    for _ in model["data"]:
        signal.setitimer(signal.ITIMER_VIRTUAL, MOST_SECONDS)
        found.append(next(answers))
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return found


if __name__ == "__main__":
    json.dump({"package": symalloc.__file__, "answers": list(map(answers_in_time, json.load(sys.stdin)))}, sys.stdout)
