import collections
import gc
import os

import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")
gc.set_threshold(50_000, 20, 20)  # SymPy and Numba make millions of objects, and each collection visits them all


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run every seed, and compile every case to machine code")


def pytest_collection_modifyitems(config, items):
    """Machine code takes some seconds for each model, so by default only a test's first case gets it."""
    if config.getoption("--thorough"):
        return
    lists = collections.defaultdict(list)
    for item in items:
        lists[item.function, hasattr(item, "callspec") and item.callspec.params.get("backend") == "numba"].append(item)
    spared = {item for item in items if item.get_closest_marker("thorough")}
    for (_, compiled), cases in lists.items():
        if compiled:
            spared.update(cases if cases[0].get_closest_marker("compiled_if_thorough") else cases[1:])
        elif cases[0].get_closest_marker("long_list"):
            spared.update(set(cases) - set(cases[::3]))
    config.hook.pytest_deselected(items=list(spared))
    items[:] = [item for item in items if item not in spared]


@pytest.fixture(params=["numpy", "numba"])
def backend(request):
    return request.param


@pytest.fixture
def network():
    """Three users in two classes, as keyword arguments."""
    return {
        "eta": "w*log(1 + g*y)",
        "mu": "c*x**2/2",
        "users": {"class": ["gold", "gold", "basic"], "w": [5, 4, 2], "g": [1.0, 0.5, 2.0], "upper": 2},
        "classes": {"class": ["gold", "basic"], "c": [0.3, 0.1]},
        "capacity": 3,
    }
