"""A real scheduler and worker processes, on loopback."""

import os
import signal
import socket
import sys
import time
from dataclasses import astuple, replace
from unittest.mock import Mock

import numpy as np
import pytest
import xarray as xr

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.backends.parity import example_media, example_residuals, row_difference
from gpu_coda.backends.split import SplitBackend
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.cluster import Cluster, local_worker_number, open_cluster
from gpu_coda.linear.scattering import ScatteringProblem
from gpu_coda.linear.split_fit import SplitProblem
from gpu_coda.linear.support import judge, solve_for_verdict
from gpu_coda.methods.table import METHODS
from gpu_coda.transport.engine import Derivatives, Sampling
from gpu_coda.transport.transport_parity import example_transport
from tests.study.test_sweep import table
from tests.surveys import write_study

distributed = pytest.importorskip("distributed")

GRID = gc.Grid((-7, 7), (-5, 6), (-0.5, 9), (7, 6, 5))
RESIDUALS = replace(example_residuals(40, 30), smooth_s=0.5, trend="common")
LAYERED = example_media()["layered"]
LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as local,
        distributed.Client(local, set_as_default=False) as found,
    ):
        yield found


def both(client, method, checkpoint=None, **settings):
    client.wait_for_workers(2)
    kind = METHODS[method].settings
    solver = METHODS[method].solver({method: kind and kind(**settings)})
    serial = ScatteringProblem.of(RESIDUALS, GRID, LAYERED, choose_backend("numba"))
    shared = SplitProblem.of(RESIDUALS, GRID, LAYERED, SplitBackend(Cluster(client), "numba"))
    return solver.solve(shared, checkpoint).model, solver.solve(serial).model


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("backprojection", {}),
        ("sirt", {"iterations": 3, "subsets": 3}),
        ("sirt", {"iterations": 3, "weighting": "thesis"}),
        ("art", {"iterations": 1}),
        # A fifth step would gain no more than float32's rounding, which would then decide whether it is taken.
        ("least_squares", {"damping": 1.0, "prior": "smooth", "iterations": 4}),
    ],
)
def test_a_split_inversion_equals_a_serial_one(client, method, settings):
    found, expected = both(client, method, **settings)
    assert expected.std() > 1e-3
    assert found == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("settings", [{"iterations": 2}, {"subsets": 2}], ids=["halves", "folds"])
def test_events_held_out_side_by_side_give_the_serial_verdict(client, settings):
    client.wait_for_workers(2)
    solver = METHODS["sirt"].solver({"sirt": METHODS["sirt"].settings(**settings)})
    verdicts, models = [], []
    for kind, backend in (
        (SplitProblem, SplitBackend(Cluster(client), "numba")),
        (ScatteringProblem, choose_backend("numba")),
    ):
        problem = kind.of(RESIDUALS, GRID, LAYERED, backend)
        solution = solve_for_verdict(problem, solver, Checkpoint()) if kind is SplitProblem else solver.solve(problem)
        verdicts.append(astuple(judge(problem, solver, solution, Checkpoint())[0]))
        models.append(solution.model)
    assert models[0] == pytest.approx(models[1], abs=2e-5)
    assert verdicts[0] == pytest.approx(verdicts[1], abs=1e-4)
    assert verdicts[0][1] != 0


def test_particles_dealt_to_workers_give_the_serial_result(client):
    client.wait_for_workers(2)
    transport, fields = example_transport("layered", hilly=False)
    options = fields, Sampling(512, width=2.5), Derivatives(np.arange(transport.terrain.grid.size) // 8)
    found = transport.envelopes(SplitBackend(Cluster(client), "numba"), *options)
    assert len(transport.sites_km) > 1
    for part, expected in zip(found, transport.envelopes(choose_backend("numba"), *options), strict=True):
        assert np.array_equal(part, expected)


def test_kernel_rows_are_dealt_to_workers(client):
    client.wait_for_workers(2)
    assert row_difference(SplitBackend(Cluster(client), "numpy")) == 0


def test_any_selection_is_dealt_evenly_and_a_forgotten_model_is_sent_again(client):
    client.wait_for_workers(2)
    shared = SplitProblem.of(RESIDUALS, GRID, LAYERED, SplitBackend(Cluster(client), "numba"))
    serial = ScatteringProblem.of(RESIDUALS, GRID, LAYERED, choose_backend("numba"))
    records = shared.operator().matrix.shells.shares[0].records[:10]
    assert [len(share.records) for share in shared.operator().matrix.shells.select(records).shares] == [5, 5]
    gradients = []
    for problem in (shared, serial):
        comparison = problem.select(records).comparison(np.ones((10, 30)), False)
        parts, gradient = comparison.compare(np.full(GRID.shape, 0.5, np.float32))
        comparison.compare(np.zeros(GRID.shape, np.float32))
        gradients.append(gradient(parts.smooth))
    assert gradients[0] == pytest.approx(gradients[1], abs=1e-5 * float(np.abs(gradients[1]).max()))


def test_an_iteration_moves_only_images_and_a_few_numbers_for_each_record(client, monkeypatch):
    calls, start = [], Cluster.start

    def spy(self, function, *arguments, **options):
        calls.append([np.shape(one) for one in arguments if isinstance(one, np.ndarray)])
        return start(self, function, *arguments, **options)

    class Marker(Checkpoint):
        def offer(self):
            calls.append("iteration")

    monkeypatch.setattr(Cluster, "start", spy)
    both(client, "sirt", Marker(), iterations=2)
    shapes = {shape for call in calls[calls.index("iteration") :] if call != "iteration" for shape in call}
    assert GRID.shape in shapes
    assert all(len(shape) == 2 and shape[1] <= 8 for shape in shapes - {GRID.shape})


def test_killing_every_worker_costs_no_result_and_the_restarted_ones_all_work(client):
    class Killer(Checkpoint):
        def offer(self):
            while victims:
                os.kill(victims.pop(), signal.SIGKILL)

    client.wait_for_workers(2)
    victims = list(client.run(os.getpid).values())
    before = set(victims)
    found, expected = both(client, "sirt", Killer(), iterations=4, subsets=2)
    assert found == pytest.approx(expected, abs=2e-5)
    assert not before & set(client.run(os.getpid).values())
    assert [count > 5 for count in client.run(lambda dask_worker: dask_worker.state.executed_count).values()] == [1, 1]


class Threads:
    """A scheduler whose workers are threads of this process, so that they come and go at no cost."""

    def __init__(self, local):
        self.local, self.client = local, distributed.Client(local, set_as_default=False)

    def add(self, name):
        async def started():
            return await distributed.Worker(self.local.scheduler_address, nthreads=1, name=name, host="127.0.0.1")

        self.local.workers[name] = worker = self.local.sync(started)
        return worker

    def lose(self, worker):
        """As the scheduler sees a crash. The worker then closes itself."""
        self.local.sync(self.local.scheduler.remove_worker, worker.address, stimulus_id="test")


@pytest.fixture
def threads(monkeypatch):
    monkeypatch.setattr("gpu_coda.common.roster._LOOK_EVERY_S", 0.01)
    with distributed.LocalCluster(n_workers=0, processes=False, **LOOPBACK) as local, (found := Threads(local)).client:
        yield found


def test_a_survivor_stands_in_until_a_new_worker_comes_and_then_frees_the_share(threads, monkeypatch):
    def builder():
        return distributed.get_worker().name

    monkeypatch.setattr("gpu_coda.common.roster._STAND_IN_AFTER_S", 0)
    workers = {worker.address: worker for worker in map(threads.add, "ab")}
    cluster = Cluster(threads.client)
    survivor, victim = (workers[address] for address in cluster.workers)
    share = cluster.hold(str, cluster.hold(builder, worker=1), worker=1)
    assert cluster.start(str, share, worker=1).result() == victim.name
    threads.lose(victim)
    assert cluster.start(str, share, worker=1).result() == survivor.name
    threads.add("new")
    assert any(cluster.start(str, share, worker=1).result() == "new" for _ in range(500))
    assert any(not cluster.start(time.sleep, 0.01, worker=1).result() and not survivor.data for _ in range(500))
    assert set(cluster.map(lambda _, __: time.sleep(0.01) or builder(), range(6), share)) == {survivor.name, "new"}


@pytest.mark.parametrize("restarts", [True, False])
def test_a_case_that_kills_its_workers_fails_alone_and_no_workers_end_a_sweep(
    threads, tmp_path, command, monkeypatch, restarts
):
    attempts = []

    def run_case(study, backend):
        attempts.append(study.settings.sirt.iterations)
        if attempts[-1] == 1:
            threads.lose(distributed.get_worker())
            if restarts:
                threads.add(len(attempts))
        raise gc.InputError("it ran")

    monkeypatch.setattr("gpu_coda.common.roster._GIVE_UP_AFTER_S", 60 if restarts else 0.3)
    monkeypatch.setattr("gpu_coda.study.sweeping._share_measurements", lambda *_: None)
    monkeypatch.setattr("gpu_coda.study.cases.run_case", run_case)
    monkeypatch.setattr("gpu_coda.study.cases.logging", Mock())
    threads.add("first")
    study, where = write_study(tmp_path, {}), ("--scheduler", threads.local.scheduler_address)
    status, _, said = command("sweep", study, "--vary", "sirt.iterations=[2, 1, 3]", "--backend", "numpy", *where)
    statuses = [row["status"] for row in table(study)]
    if restarts:
        assert (status, sorted(attempts)) == (1, [1, 1, 1, 1, 2, 3])
        assert statuses[::2] == ["failed: it ran"] * 2
        assert "4 workers in a row died" in statuses[1]
    else:
        assert (status, statuses) == (2, ["failed: it ran", "waiting", "waiting"])
        assert "Error: no worker has come back" in said


def test_measuring_and_resolution_on_a_scheduler_equal_serial(client, tmp_path, command, monkeypatch):
    write_study(tmp_path)
    monkeypatch.chdir(tmp_path)  # which the workers are not in
    monkeypatch.setattr("gpu_coda.study.reporting.report", lambda study, images: None)
    changes = ["--set", "resolution={null_draws=3, probes=1, bootstrap_draws=4, folds=2}", "--backend", "numba"]
    for output, where in (("serial", []), ("shared", ["--scheduler", client.scheduler.address])):
        for stage in ("measure", "resolution"):
            assert command(stage, "study.toml", "--set", f"output={output}", *changes, *where)[0] == 0
    assert (tmp_path / "serial" / "records.csv").read_bytes() == (tmp_path / "shared" / "records.csv").read_bytes()
    images = [
        xr.load_dataset(tmp_path / name / "images" / "backprojection.nc").drop_vars("time_s")
        for name in ("serial", "shared")
    ]
    xr.testing.assert_allclose(*images, rtol=1e-3, atol=1e-5)


def test_a_sweep_on_workers_equals_serial_though_one_is_killed(client, tmp_path, command, monkeypatch):
    study, started = write_study(tmp_path), Cluster.as_completed
    arguments = [
        "sweep",
        study,
        "--vary",
        "sirt.iterations=[40, 50, 60, 70]",
        "--set",
        'methods=["sirt"]',
        "--backend",
        "numba",
    ]
    assert command(*arguments, "--set", "output=serial")[0] == 0

    def killing(self, futures):
        victim = min(client.run(os.getpid).values())
        while not list(tmp_path.glob("out/sweep/cases/*/.lock")):
            assert not all(future.done() for future in futures)
            time.sleep(0.005)
        os.kill(victim, signal.SIGKILL)
        return started(self, futures)

    client.wait_for_workers(2)
    monkeypatch.setattr(Cluster, "as_completed", killing)
    assert command(*arguments, "--scheduler", client.scheduler.address)[0] == 0
    for found, expected in zip(table(study), table(study, "serial"), strict=True):
        assert all(found[name] == expected[name] for name in ("case", "misfit", "held_out_misfit", "likeness"))


def test_workers_start_on_loopback_and_know_their_numbers():
    with open_cluster(2, None) as cluster:
        assert all(address.startswith("tcp://127.0.0.1:") for address in cluster.workers)
        # The workers are listed by address, and the system chooses their ports.
        assert {cluster.start(local_worker_number, worker=worker).result() for worker in range(2)} == {0, 1}
        assert cluster.start(signal.getsignal, signal.SIGINT).result() == signal.SIG_IGN


def test_without_dask_or_a_scheduler_the_message_says_so(tmp_path, command, monkeypatch):
    study = write_study(tmp_path)
    monkeypatch.setattr("gpu_coda.common.cluster._CONNECT_S", 0.3)
    with socket.socket() as unused:  # our own port, bound but not listening
        unused.bind(("127.0.0.1", 0))
        status, _, said = command("run", study, "--scheduler", f"tcp://127.0.0.1:{unused.getsockname()[1]}")
    assert (status, "no scheduler" in said) == (2, True)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "extra 'dask'" in command("run", study, "--workers", "2")[2]
    assert command("sweep", study, "--vary", "grid.blocks=[[3,3,3]]")[0] == 0
