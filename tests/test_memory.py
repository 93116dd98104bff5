"""Re-solves and compiles leave nothing behind that grows."""

import gc
import inspect
import linecache
import tracemalloc
import weakref

import numpy as np
import pytest
from shortcuts import compiled

from symalloc.backends.cache_folder import module_name
from symalloc.backends.loading import MOST_IDLE_MODULES, load

ROWS = 5_000


@pytest.mark.parametrize("change", ["length", "labels"])
def test_re_solves_with_new_rows_keep_no_copies(change):
    rng = np.random.default_rng(0)

    def users(count):
        return {"w": rng.uniform(1, 2, count), "class": rng.integers(0, 5, count)}

    def re_solve(day):
        solver.solve(users=users(ROWS + day) if change == "length" else {"class": users(ROWS)["class"]})

    eta = {0: "p*w*sqrt(y)", **dict.fromkeys(range(1, 5), "p*w*log(1 + y)")}
    solver = compiled(eta=eta, users=users(ROWS), classes={"p": rng.uniform(1, 2, 5)}, capacity=ROWS)
    re_solve(1)
    tracemalloc.start()
    try:
        for day in range(2, 14):
            re_solve(day)
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < 4 * 8 * ROWS  # less than four columns


def test_generated_code_lives_only_while_it_is_recent_or_in_use():
    sources = [f"def constant():\n    return {k}\n" for k in range(MOST_IDLE_MODULES + 2)]
    in_use = load(sources[0], "numpy").functions["constant"]
    idle = weakref.ref(load(sources[1], "numpy").functions["constant"])
    for source in sources[2:]:
        load(source, "numpy")
    gc.collect()
    assert idle() is None and f"<{module_name(sources[1])}>" not in linecache.cache
    assert inspect.getsource(in_use) == sources[0]
    assert load(sources[0], "numpy").functions["constant"] is in_use
