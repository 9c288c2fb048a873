import multiprocessing
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from threading import Event

import numpy as np
import pandas as pd
import pytest

import hcvopt
from hcvopt.solvers.batch.workers import as_finished, worker_count

distributed = pytest.importorskip("distributed")
TRESNA = hcvopt.load("tresna")


def scenarios(count):
    return pd.DataFrame({"alpha": np.linspace(0.05, 0.09, count), "C": np.linspace(7, 3, count)})


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


class Saboteur:
    """An executor that kills one of the cluster's workers when the first chunk is done."""

    def __init__(self, client):
        self.executor, self.futures, self.killed = client.get_executor(pure=False), [], Event()
        self.victim, self.unfinished = min(client.run(os.getpid).values()), 0

    def submit(self, *task):
        self.futures.append(future := self.executor.submit(*task))
        future.add_done_callback(self.strike)
        return future

    def strike(self, _):
        if not self.killed.is_set():
            self.killed.set()
            os.kill(self.victim, signal.SIGKILL)
            self.unfinished = sum(not future.done() for future in self.futures)


def test_a_lost_worker_changes_nothing(client):
    table, saboteur = scenarios(50_000), Saboteur(client)
    local = hcvopt.solve_batch(TRESNA, table, gradient=True)
    remote = hcvopt.solve_batch(TRESNA, table, executor=saboteur, gradient=True)
    assert saboteur.unfinished > 2
    client.wait_for_workers(2, timeout=60)
    assert saboteur.victim not in client.run(os.getpid).values()
    assert remote["converged"].all()
    pd.testing.assert_frame_equal(remote, local, check_exact=True)


def test_collocation_and_solutions_travel(client):
    table, settings = scenarios(4), {"method": "collocation", "trajectories": True}
    remote = hcvopt.solve_batch(TRESNA, table, executor=client, **settings)
    local = hcvopt.solve_batch(TRESNA, table, **settings)
    pd.testing.assert_frame_equal(remote.drop(columns="solution"), local.drop(columns="solution"))
    pd.testing.assert_frame_equal(remote["solution"][3].controls, local["solution"][3].controls)


@pytest.mark.parametrize(
    "tool",
    [
        lambda **where: hcvopt.simulate_batch(TRESNA, scenarios(600), "full", **where),
        lambda **where: hcvopt.robust_policy(TRESNA, scenarios(20), **where).table,
        lambda **where: hcvopt.compare_controls(TRESNA, "u + v", "-I", **where).table,
    ],
)
def test_what_is_built_on_batches_runs_there_too(client, tool):
    pd.testing.assert_frame_equal(tool(executor=client), tool(), rtol=1e-4)


def test_work_is_cut_for_the_cluster_and_not_for_this_machine(client, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    assert worker_count(None, client) == worker_count(None, client.get_executor()) == 2


def test_the_command_takes_a_schedulers_address(client, run):
    scenarios(100).to_csv("scenarios.csv", index=False)
    with distributed.get_task_stream(client) as stream:
        run(
            "batch tresna scenarios.csv --out there --chunk 20 --scheduler",
            client.scheduler.address,
        )
    run("batch tresna scenarios.csv --out here")
    assert len(stream.data) == 5
    there, here = (pd.read_csv(f"{name}/results.csv") for name in ("there", "here"))
    pd.testing.assert_frame_equal(there, here, check_exact=True)


def test_an_address_without_a_scheduler(run, monkeypatch):
    monkeypatch.setattr("hcvopt.cli.batch._CONNECT_SECONDS", 0.2)
    scenarios(2).to_csv("scenarios.csv", index=False)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        printed = run("batch tresna scenarios.csv --out out --scheduler", address, status=2)
    assert f"no Dask scheduler at '{address}'" in printed.err
    assert not os.path.exists("out")


def test_a_standard_process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote = hcvopt.solve_batch(TRESNA, scenarios(300), executor=pool)
    pd.testing.assert_frame_equal(remote, hcvopt.solve_batch(TRESNA, scenarios(300)))


def test_slow_work_goes_to_processes():
    finished = dict(as_finished(lambda _: os.getpid(), range(4), 2, None, slow=True))
    assert sorted(finished) == [0, 1, 2, 3]
    assert os.getpid() not in finished.values()


IN_POOLS = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from hcvopt.solvers.batch.workers import in_order

def total(_=None):
    return sum(in_order(abs, [-1, -2, -3], 2, None, slow=True))

if __name__ == "__main__":
    found, fork = [total()], multiprocessing.get_context("fork")
    for context in fork, multiprocessing.get_context("spawn"):
        with context.Pool(1) as pool:
            found += pool.map(total, [0])
    with ProcessPoolExecutor(1, fork) as pool:
        found += pool.map(total, [0])
    print(*found, total())
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Windows cannot fork")
def test_slow_work_inside_the_users_own_pools(tmp_path):
    (script := tmp_path / "pools.py").write_text(IN_POOLS)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert done.stdout.split() == ["6"] * 5, done.stderr


@pytest.mark.parametrize(
    ("files", "has"),
    [
        ({"hcvopt.py": "raise ModuleNotFoundError"}, "no hcvopt"),
        ({"hcvopt/__init__.py": ""}, "another build of hcvopt"),
        (
            {"hcvopt/__init__.py": "", "hcvopt-9.dist-info/METADATA": "Name: hcvopt\nVersion: 9"},
            "hcvopt 9",
        ),
    ],
)
def test_a_worker_with_another_hcvopt_is_named(client, tmp_path, files, has):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)

    def shadow(folder):
        sys.path.insert(0, folder)
        sys.modules["own hcvopt"] = sys.modules.pop("hcvopt", None)

    def restore():
        del sys.path[0]
        sys.modules.pop("hcvopt", None)
        if own := sys.modules.pop("own hcvopt"):
            sys.modules["hcvopt"] = own

    address = min(client.nthreads())
    client.run(shadow, str(tmp_path), workers=[address])
    try:
        with pytest.raises(
            hcvopt.ProblemError, match=f"worker at {address}, on .*, has {has}.*Inst"
        ):
            hcvopt.solve_batch(TRESNA, scenarios(3), executor=client)
    finally:
        client.run(restore, workers=[address])
