"""Users in a Dask DataFrame, on worker processes bound to loopback."""

import os
import signal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from paper_families import NAMES, family
from shortcuts import compiled, quickly, solved

import symalloc
from symalloc.backends.partition_states import RemoteUsersUnderSeveral
from symalloc.backends.partitions import RemoteUsers

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def scattered(users):
    """The rows shuffled over partitions, one of them empty."""
    frame = pd.DataFrame(users).sample(frac=1, random_state=0).rename(index=lambda row: row + 1000)
    half = len(frame) // 2
    parts = [frame.iloc[:half], frame.iloc[:0], frame.iloc[half:]]
    return frame, dd.from_delayed([dask.delayed(part) for part in parts], meta=parts[1])


def assert_as_in_process(case, backend="numpy"):
    frame, partitions = scattered(case["users"])
    ours, expected = solved(backend=backend, **case | {"users": partitions}), solved(**case | {"users": frame})
    y = ours.y.compute()
    assert (ours.method, ours.certified, y.index.tolist()) == ("BS", True, frame.index.tolist())
    np.testing.assert_allclose(y, expected.y, atol=1e-9)
    assert (ours.objective, ours.capacity_price) == pytest.approx((expected.objective, expected.capacity_price))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.long_list
def test_same_answer_as_in_process(client, name):
    assert_as_in_process(family(name, 300, 4))


@pytest.mark.parametrize(
    "stated",
    [
        {"cost": "(y - w)**2", "phi": "y - y**2/(9*w)", "sense": ">=", "capacity": 70, "mu": "x**2/99"},
        {"eta": "w*y", "phi": "c*y", "capacity": 20, "classes": {"zone": [0, 1, 2], "upper": [2, 5, 99]}},
        {"eta": "w*Min(y, 1)", "phi": "c*y", "capacity": 20},
        {"eta": "w*mean(log(1 + d*y))", "parameters": {"d": [1, 3]}, "capacity": 20},
    ],
)
def test_the_users_own_terms(client, stated):
    w, c = np.random.default_rng(0).uniform(1, 3, (2, 40))
    users = {"zone": np.arange(40) % 3, "w": w, "c": c}
    assert_as_in_process(stated | {"users": users, "by": "zone", "upper": "2*c", "lower": 0.1})


def test_array_columns_are_refused():
    with dask.config.set({"dataframe.convert-string": False}):
        users = dd.from_pandas(pd.DataFrame({"b": [[1, 2], [3]]}), 1)
    with pytest.raises(symalloc.InputError, match="Dask DataFrame cannot have array columns"):
        compiled(eta="sum(log(b + y))", users=users, capacity=1)


@pytest.mark.thorough
def test_machine_code_on_the_workers(client):
    assert_as_in_process(family("E", 300, 4), "numba")


def test_ties_and_labels_that_come_from_the_users(client):
    users = {"class": list("abcabc"), "p": [2, 1, 1, 1, 1, 0.5], "upper": [1, 2, 3, 4, 5, 6]}
    assert_as_in_process({"eta": {"a": "p*y", "b": "p*y", "c": "Min(p*y, 2)"}, "users": users, "capacity": 5})


def test_parquet_and_the_reason_for_the_method(client, tmp_path):
    case = family("Q", 200, 4)
    dd.from_pandas(pd.DataFrame(case["users"]), npartitions=3).to_parquet(tmp_path)
    solver = compiled(**case | {"users": dd.read_parquet(tmp_path)})
    assert "global sort" in " ".join(solver.explain().split())
    np.testing.assert_allclose(solver.solve().y.compute(), solved(**case).y, atol=1e-9)


@pytest.mark.parametrize(("value", "error"), [(-1.0, symalloc.ConvexityError), (np.nan, symalloc.InputError)])
def test_an_error_names_the_row_by_its_index(client, value, error):
    users = scattered({"w": [1, 2, 3, value, 5, 6], "upper": 1})[1]
    with pytest.raises(error, match="row 1003"):
        solved(eta="w*log(1 + y)", users=users, capacity=1)


def test_scenarios_on_the_cluster(client, network):
    solver = compiled(**network)
    results = solver.solve_many(
        [{"capacity": c} for c in (1, -1, 2)], executor=client.get_executor(), return_exceptions=True
    )
    assert [results[0].capacity_used, results[1].capacity_range[0], results[2].capacity_used] == pytest.approx(
        [1, 0, 2]
    )


def stored_and_solved(folder, known_divisions, **stated):
    table = pd.DataFrame({"class": list("ab") * 20, "w": np.linspace(1, 2, 40), "note": "wide" * 99})
    dd.from_pandas(table, 4).to_parquet(folder, write_index=known_divisions)
    users = dd.read_parquet(folder, calculate_divisions=known_divisions)
    case = {"eta": "w*log(1 + y)", "mu": "x**2/99", "capacity": 41} | stated
    return table, users, solved(users=users, **case), solved(users=table, **case).y


@pytest.mark.parametrize("known_divisions", [False, True])
def test_amounts_join_their_rows_and_never_follow_new_data(client, tmp_path, known_divisions):
    table, users, solution, expected = stored_and_solved(tmp_path, known_divisions)
    np.testing.assert_allclose(users.assign(y=solution.y).compute().y, expected, atol=1e-9)
    for changed in (table.assign(w=table.w + 1e-9), table.assign(**{"class": list("ba") * 20})):
        dd.from_pandas(changed, 4).to_parquet(tmp_path, write_index=known_divisions)
        if known_divisions:
            np.testing.assert_allclose(solution.y.compute(), expected, atol=1e-9)
        else:
            with pytest.raises(symalloc.InputError, match="has changed since the solve"):
                solution.y.compute()


def test_rows_may_change_their_order_unless_it_broke_a_tie(tmp_path):
    with dask.config.set(scheduler="synchronous"):
        table, _, smooth, expected = stored_and_solved(tmp_path, False)
        with pytest.warns(symalloc.DataWarning):
            whole = stored_and_solved(tmp_path, False, eta="Max(w, 1.5)*log(1 + y)", integer=True, mu=0, capacity=25)[2]
        assert whole.y.sum().compute() == 25
        order = np.arange(40).reshape(4, 10)[:, ::-1].ravel()
        dd.from_pandas(table.iloc[order].reset_index(drop=True), 4).to_parquet(tmp_path, write_index=False)
        np.testing.assert_allclose(smooth.y.compute(), expected[order], atol=1e-9)
        with pytest.raises(symalloc.InputError, match="has changed since the solve"):
            whole.y.compute()


def test_amounts_of_a_shuffled_table(client):
    table = pd.DataFrame({"key": np.arange(40) % 7, "w": np.linspace(1, 2, 40)})
    users = dd.from_pandas(table, 4).shuffle("key")
    found = users.assign(y=solved(eta="w*log(1 + y)", users=users, capacity=40).y).compute()
    np.testing.assert_allclose(found.y, found.w * 80 / table.w.sum() - 1)


def test_lost_amounts_are_not_made_again_from_new_data(client, tmp_path):
    table, _, solution, _ = stored_and_solved(tmp_path, True)
    solution.y.compute()
    dd.from_pandas(table.assign(w=3 * table.w), 4).to_parquet(tmp_path)
    first = client.futures_of(solution.y)[0]
    holders, processes = client.who_has([first])[first.key], client.run(os.getpid)
    for holder in holders:
        os.kill(processes[holder], getattr(signal, "SIGKILL", signal.SIGTERM))
    with pytest.raises(symalloc.InputError, match="has changed since the solve"):
        solution.y.compute()
    client.wait_for_workers(2)


def test_same_answer_when_a_worker_is_killed_in_mid_solve(client, monkeypatch):
    demand, killed = RemoteUsers.demand, []

    def demand_after_a_loss(users, *arguments, **options):
        if users.passes == 3:
            holder = client.who_has([users.partitions[0]])[users.partitions[0].key][0]
            killed.append(client.run(os.getpid)[holder])
            os.kill(killed[0], getattr(signal, "SIGKILL", signal.SIGTERM))
        return demand(users, *arguments, **options)

    monkeypatch.setattr(RemoteUsers, "demand", demand_after_a_loss)
    assert_as_in_process(family("E", 300, 4))
    assert len(killed) == 1


def under_several(name, count=60):
    """A problem with three capacities. Fees that differ by class leave some partitions without pieces or curves."""
    w, a, b = np.random.default_rng(1).uniform(1, 3, (3, count))
    users = {"zone": np.arange(count) * 3 // count, "w": w, "a": a, "b": b}
    phi = {"first": "a*y", "second": "b*y", "third": "y"}
    capacity = {"first": 1.1 * count, "second": count, "third": 0.9 * count}
    classes = {"zone": [0, 1, 2], "upper": [count / 10, count, count], "lower": [0, count / 4, 0]}
    stated = {
        "linear": {"eta": "w*y"},
        "linear classes": {"eta": "w*y", "mu": "x/3", "classes": classes},
        "kinked": {"eta": "Min(w*y, w*y/3 + 0.4)"},
        "curved": {"eta": "w*log(1 + y)"},
        "curved classes": {"eta": "w*log(1 + y)", "mu": "x**2/999", "classes": classes},
        "curved use": {"eta": "w*y", "phi": phi | {"second": "b*y**2"}},
        "mixed": {"eta": {0: "w*y/2", 1: "Min(w*y, w*y/3 + 0.4)", 2: "w*log(1 + y)"}, "mu": "x**2/999"},
    }
    return {"users": users, "by": "zone", "phi": phi, "capacity": capacity, "upper": 2} | stated[name]


def assert_as_in_memory(case, users):
    ours, expected = solved(**case | {"users": users}), solved(**case)
    assert ours.certified
    np.testing.assert_allclose(users.assign(y=ours.y).compute().y, expected.y, atol=1e-8)
    assert ours.objective == pytest.approx(expected.objective, rel=1e-10)
    assert ours.capacity_price == pytest.approx(expected.capacity_price, abs=1e-7)


@pytest.mark.parametrize(
    "name", ["mixed", "linear", "kinked", "curved classes", "linear classes", "curved", "curved use"]
)
@pytest.mark.long_list
def test_several_capacities_in_threads(name):
    case = under_several(name)
    table = pd.DataFrame(case["users"])
    parts = [table.iloc[:0], table.iloc[:19], table.iloc[19:20], table.iloc[20:]]
    with dask.config.set(scheduler="threads"):
        assert_as_in_memory(case, dd.from_delayed([dask.delayed(part) for part in parts], meta=parts[0]))


@pytest.mark.parametrize("name", quickly(["curved classes"], ["curved classes", "linear", "kinked", "mixed"]))
def test_several_capacities_on_the_cluster(client, name):
    case = under_several(name)
    assert_as_in_memory(case, dd.from_pandas(pd.DataFrame(case["users"]), 3))


def test_several_capacities_when_a_worker_is_killed(client, monkeypatch):
    hold, killed = RemoteUsersUnderSeveral.hold, []

    def hold_after_a_loss(users, states, amounts_of):
        (holder, *_), *_ = client.who_has(client.futures_of(states.held[0])).values()
        killed.append(client.run(os.getpid)[holder])
        os.kill(killed[-1], getattr(signal, "SIGKILL", signal.SIGTERM))
        hold(users, states, amounts_of)

    client.wait_for_workers(2)
    monkeypatch.setattr(RemoteUsersUnderSeveral, "hold", hold_after_a_loss)
    case = under_several("kinked")
    assert_as_in_memory(case, dd.from_pandas(pd.DataFrame(case["users"]), 2))
    assert killed


def test_a_linear_allocation_follows_its_rows_to_other_places(tmp_path):
    case = under_several("linear")
    table = pd.DataFrame(case["users"]).assign(note="wide" * 99)
    dd.from_pandas(table, 4).to_parquet(tmp_path, write_index=False)
    with dask.config.set(scheduler="synchronous"):
        users = dd.read_parquet(tmp_path)
        solution = solved(**case | {"users": users})
        y = solution.y.compute().to_numpy()
        np.testing.assert_allclose(y, solved(**case).y, atol=1e-9)
        order = np.arange(60).reshape(4, 15)[:, ::-1].ravel()
        dd.from_pandas(table.iloc[order].reset_index(drop=True), 4).to_parquet(tmp_path, write_index=False)
        np.testing.assert_array_equal(users.assign(y=solution.y).compute().y, y[order])
        dd.from_pandas(table.assign(a=table.a + 1e-9), 4).to_parquet(tmp_path, write_index=False)
        with pytest.raises(symalloc.InputError, match="has changed since the solve"):
            solution.y.compute()
