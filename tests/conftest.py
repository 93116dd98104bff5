import os

import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="compile every model of the long lists to machine code")


def pytest_collection_modifyitems(config, items):
    """Machine code takes a second or two for each model, so by default one model in six gets it."""
    listed = [item for item in items if item.get_closest_marker("long_list") and "[numba-" in item.name]
    spared = set() if config.getoption("--thorough") else set(listed) - set(listed[::6])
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
