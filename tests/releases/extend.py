"""Adds a release to the record. From the folder `tests`, run `python -m releases.extend COMMIT [MODEL ...]`.

Models that are new in the generators join the record first. Those already there keep their problems, whatever the
generators now draw. The release solves every problem, and each answer that the judge finds right becomes a promise.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from everyday_judge import Judge, by_name, fault_in_answer
from everyday_problems import MODELS, SLOW_METHODS, as_json, drawn, typed
from random_problems import KINDS, random_data, random_model, with_own_uses
from releases.record import BRANCHING_ERROR, RECORD, breach_of, read_record, write_record

HERE = Path(__file__).parent
SETS_OF_DATA = 10
CAPACITY_STEP = 1e-6  # of the magnitudes summed in the capacity
PRICE_CHANGE = 1e-3  # a price that moves by more than this part over that step is taken to jump


def generated_models():
    for name, model in MODELS.items():
        is_costly = model.method in SLOW_METHODS or "in each class" in name
        yield drawn(name, 0, SETS_OF_DATA // 2 if is_costly else SETS_OF_DATA)
    for seed, kind in enumerate(2 * list(KINDS)):  # ties, pinned rows, empty classes and a shape for each row
        rng = np.random.default_rng(seed)
        statement = random_model(rng, kind) if seed < len(KINDS) else with_own_uses(rng, random_model(rng, kind))
        data = [as_json(random_data(rng, statement)) for _ in range(SETS_OF_DATA)]
        yield {"name": f"random {kind} {seed}", "statement": statement, "method": "auto", "tol": 1e-9, "data": data}


def answers_from(commit, models):
    """A list of answers for each model, by that commit's package, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "symalloc"], cwd=HERE.parents[1])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        settings = os.environ | {"PYTHONPATH": folder, "SYMALLOC_CACHE_DIR": str(Path(folder, "cache"))}
        command = [sys.executable, HERE / "answers.py"]
        output = json.loads(subprocess.check_output(command, input=json.dumps(models), env=settings, text=True))
        if not Path(output["package"]).is_relative_to(folder):
            raise RuntimeError(f"{output['package']} answered in place of {commit}.")
    return output["answers"]


def probes_of(data, answer, judge):
    """Variations that show what is unique: each capacity a step down and a step up, and the rows in reverse."""
    probes = {}
    if answer["method"] in SLOW_METHODS:
        return probes
    if answer["method"] == "BB" or len(judge.capacities) > 1:
        users = {name: cells[::-1] if isinstance(cells, list) else cells for name, cells in data["users"].items()}
        probes["reversed"] = data | {"users": users}
    for name, size in by_name(data["capacity"]).items():
        if math.isfinite(size) and not any(judge.whole):
            step = CAPACITY_STEP * (float(judge.usage(answer["y"], name)) or judge.size(answer["y"]))
            for side in (-1, 1):
                moved = size + side * step
                probes[name, side] = data | {"capacity": data["capacity"] | {name: moved} if name else moved}
    return probes


def has_unique_amounts(answer, probed, judge):
    """With one capacity, SDM, SQ and BS share ties by a documented rule. Otherwise any optimum may be returned."""
    if answer["method"] in SLOW_METHODS or "AccuracyWarning" in answer["warnings"]:
        return False
    if "reversed" not in probed:
        return True
    if judge.has_ties() or "error" in probed["reversed"]:
        return False
    error = 0.1 * BRANCHING_ERROR * judge.size(answer["y"])
    return np.allclose(probed["reversed"]["y"][::-1], answer["y"], rtol=0, atol=error)


def unique_prices(answer, probed):
    """A multiplier is unique where the objective has the same slope on both sides of the capacity."""
    prices = {}
    for name, price in by_name(answer["capacity_price"]).items():
        sides = [probed.get((name, side), {}).get("capacity_price") for side in (-1, 1)]
        if None in sides or not math.isfinite(price):
            continue
        if all(abs(by_name(side)[name] - price) <= PRICE_CHANGE * abs(price) for side in sides):
            prices[name] = float(typed(price, 8))
    return prices


def promise_of(commit, answer, probed, judge, tol):
    y = answer["y"]
    promise = {
        "releases": [commit],
        "worth": float(judge.worth(y)),
        "allowance": float(typed(float(judge.allowance(y, tol)), 2)),
        "method": answer["method"],
    }
    if answer["warnings"]:
        promise["warnings"] = answer["warnings"]
    if has_unique_amounts(answer, probed, judge):
        promise["y"] = typed(y, 8).tolist()
    if prices := unique_prices(answer, probed):
        promise["capacity_price"] = prices
    return promise


def extend(models, commit):
    """Adds the commit to each promise that it keeps, and makes a promise of each right answer that has none."""
    first_solved = []
    for model, answers in zip(models, answers_from(commit, models), strict=True):
        for k, (data, answer, promise) in enumerate(zip(model["data"], answers, model["promises"], strict=True)):
            judge = Judge(model["statement"] | data)
            fault = fault_in_answer(judge, answer, model["tol"])
            if not fault and (not promise or judge.worth(answer["y"]) > promise["worth"] + promise["allowance"]):
                first_solved.append((model, k, answer, judge, probes_of(data, answer, judge)))  # or it beats a promise
            elif promise and (breach := breach_of(promise, answer, judge)):
                print(f"{model['name']}, case {k}: breaks the promise of {promise['releases'][0]}: {breach}")
            elif fault:
                print(f"{model['name']}, case {k}: no promise: {fault}")
            elif commit not in promise["releases"]:
                promise["releases"].append(commit)

    probing = [model | {"data": list(probes.values())} for model, *_, probes in first_solved]
    for (model, k, answer, judge, probes), answers in zip(first_solved, answers_from(commit, probing), strict=True):
        probed = dict(zip(probes, answers, strict=True))
        model["promises"][k] = promise_of(commit, answer, probed, judge, model["tol"])


def main(revision, *names):
    commit = subprocess.check_output(["git", "rev-parse", "--short=7", revision], cwd=HERE, text=True).strip()
    models = read_record() if RECORD.exists() else {}
    for model in generated_models():
        models.setdefault(model["name"], model | {"promises": [None] * len(model["data"])})
    extend([models[name] for name in names or models], commit)
    write_record(models)
    promises = [promise for model in models.values() for promise in model["promises"]]
    solved = sum(commit in promise["releases"] for promise in promises if promise)
    print(f"{commit} solves {solved} of {len(promises)} problems rightly.")


if __name__ == "__main__":
    main(*sys.argv[1:])
