"""One problem on a Dask cluster, and many scenarios on this machine's cores."""

import contextlib
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
from paper_families import family

import symalloc

PARTITION = 2_500_000


@contextlib.contextmanager
def local_cluster():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(threads_per_worker=1, env={"SYMALLOC_THREADS": "1"}, **options) as cluster:
        with Client(cluster) as client:
            yield client


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def write_partition(first, name, users, folder):
    """Every partition holds users of every class."""
    import pandas

    rows = np.arange(first, users, users // PARTITION)
    pandas.DataFrame(family(name, users, rows=rows)["users"]).to_parquet(f"{folder}/{first:03}.parquet")


def solve_on_cluster(name, users, folder):
    """Runs in a process of its own, so that its peak memory is the client's and the scheduler's alone."""
    import dask.dataframe
    import psutil

    from symalloc.backends.partitions import RemoteUsers

    rounds, one_round = [], RemoteUsers._round

    def loopback_bytes():
        return sum(card.bytes_sent for key, card in psutil.net_io_counters(True).items() if key.startswith("lo"))

    def measured_round(*arguments):
        before = loopback_bytes()
        answer, seconds = timed(lambda: one_round(*arguments))
        rounds.append((seconds, loopback_bytes() - before))
        return answer

    with local_cluster() as client, mock.patch.object(RemoteUsers, "_round", measured_round):
        client.gather(client.map(write_partition, range(users // PARTITION), name=name, users=users, folder=folder))
        case = family(name, users, rows=np.arange(0)) | {"users": dask.dataframe.read_parquet(folder)}
        solver = symalloc.compile(symalloc.Problem(**case), backend="numba")
        solver.solve()  # the workers load the machine code
        rounds.clear()
        solution, seconds = timed(solver.solve)
        if not np.isclose(solution.y.sum().compute(), solution.x.sum(), rtol=1e-9):
            raise AssertionError("y does not add up to x")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return solution.objective, seconds, np.array(rounds), peak


def solve_in_process(name, users, folder):
    import pandas

    case = family(name, users, rows=np.arange(0))
    solver = symalloc.compile(symalloc.Problem(**case), backend="numba")
    solver.solve(users=pandas.read_parquet(folder))
    return timed(lambda: solver.solve(users=pandas.read_parquet(folder)).objective)


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def on_cluster(name, users):
    with tempfile.TemporaryDirectory() as folder:
        objective, seconds, rounds, peak = in_new_process(solve_on_cluster, name, users, folder)
        here = in_new_process(solve_in_process, name, users, folder) if users <= 10**7 else None
    if here is not None and not np.isclose(here[0], objective, rtol=1e-9):
        raise AssertionError("the cluster's answer differs")
    later_seconds, later_bytes = np.median(rounds[1:], axis=0)
    return {
        "Family": name,
        "Users, millions": users // 10**6,
        "Cluster, s": f"{seconds:.1f}",
        "In-process, s": "" if here is None else f"{here[1]:.1f}",
        "Rounds": len(rounds),
        "First round, s": f"{rounds[0, 0]:.1f}",
        "Later round, s": f"{later_seconds:.2f}",
        "Later round, kB": f"{later_bytes / 1e3:.0f}",
        "Client's peak, MB": f"{peak / 1e6:.0f}",
    }


def scenarios(users):
    case = family("E", users)
    solver = symalloc.compile(symalloc.Problem(**case), backend="numba")
    factors = np.random.default_rng(0).uniform(0.95, 1.05, (5_000, 2))
    many = [{"capacity": a * case["capacity"], "classes": {"m0": b * case["classes"]["m0"]}} for a, b in factors]
    solver.solve_many(many[:2])  # it compiles
    runs = {"Plain loop": lambda: [solver.solve(**scenario) for scenario in many]}
    runs["`solve_many`"] = lambda: solver.solve_many(many)
    turns = [{way: timed(run) for way, run in runs.items()} for _ in range(5 if users < 1_000 else 1)]
    ways = {way: sorted((turn[way] for turn in turns), key=lambda run: run[1])[len(turns) // 2] for way in runs}
    expected = [solution.objective for solution in ways["Plain loop"][0]]
    with local_cluster() as client:
        solver.solve_many(many[:100], executor=client.get_executor())  # the workers load the machine code
        ways["On a running cluster"] = timed(lambda: solver.solve_many(many, executor=client.get_executor()))
    for solutions, _ in ways.values():
        np.testing.assert_allclose([solution.objective for solution in solutions], expected, rtol=1e-12)
    return {"Users in each": f"{users:,}"} | {f"{way}, s": f"{seconds:.2f}" for way, (_, seconds) in ways.items()}
