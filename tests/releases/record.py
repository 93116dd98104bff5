"""The record of what the releases solved, and what it promises.

The file has a line for each model, and after it a line for each of that model's cases. A case holds its `data` and,
once a release has solved it rightly, a `promise`:

- `releases`: the commits that did so;
- `worth`: the objective at their allocation, as the judge finds it, and negated if it is a cost;
- `allowance`: how much less an answer may be worth, for the model's tolerance;
- `method`: the method that ran, and `warnings` if it gave any;
- `y` and `capacity_price`, each only where it is unique.
"""

import json
from pathlib import Path

from everyday_judge import by_name, fault_in_allocation

RECORD = Path(__file__).with_name("record.jsonl")
AMOUNT_ERROR = 1e-6  # of the largest amount
PRICE_ERROR = 1e-5
BRANCHING_ERROR = 1e-3  # BB promises only the gap, which leaves smooth optima open to its square root


def read_record():
    """The models by name, each with the lists `data` and `promises`."""
    models = {}
    for line in map(json.loads, RECORD.read_text(encoding="utf-8").splitlines()):
        if "name" in line:
            model = models[line["name"]] = line | {"data": [], "promises": []}
        else:
            model["data"].append(line["data"])
            model["promises"].append(line["promise"])
    return models


def write_record(models):
    lines = []
    for model in models.values():
        lines.append({key: model[key] for key in ("name", "statement", "method", "tol")})
        cases = zip(model["data"], model["promises"], strict=True)
        lines += [{"data": data, "promise": promise} for data, promise in cases]
    RECORD.write_text("".join(json.dumps(line, separators=(",", ":")) + "\n" for line in lines), encoding="utf-8")


def breach_of(promise, answer, judge):
    """How an answer falls short of a promise, or None."""
    if fault := fault_in_allocation(judge, answer):
        return fault
    y, branching = answer["y"], promise["method"] == "BB"
    if not judge.worth(y) >= promise["worth"] - promise["allowance"]:
        return f"it is worth {float(judge.worth(y))}, not {promise['worth']}"
    if answer["method"] != promise["method"]:
        return f"the method is {answer['method']}, not {promise['method']}"
    if new_warnings := set(answer["warnings"]) - set(promise.get("warnings", ())):
        return f"it now gives {sorted(new_warnings)}"
    if "y" in promise:
        error = (BRANCHING_ERROR if branching else AMOUNT_ERROR) * judge.size(promise["y"])
        if not all(abs(now - before) <= error for now, before in zip(y, promise["y"], strict=True)):
            return f"y is {y}, not {promise['y']}"
    for name, before in promise.get("capacity_price", {}).items():
        now = by_name(answer["capacity_price"])[name]
        error = (BRANCHING_ERROR if branching else PRICE_ERROR) * abs(before)
        if now != before and not (abs(now - before) - error) * judge.usage(y, name) <= promise["allowance"]:
            return f"the price of the capacity {name!r} is {now}, not {before}"
    return None
