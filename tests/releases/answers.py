"""Solves a model's problems through public names that every release has.

As a script, it reads a JSON list of models and prints their answers, by whichever symalloc is on the path.
"""

import json
import sys
import warnings

import symalloc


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


if __name__ == "__main__":
    answers = [list(answers_to(model, resolving=False)) for model in json.load(sys.stdin)]
    json.dump({"package": symalloc.__file__, "answers": answers}, sys.stdout)
