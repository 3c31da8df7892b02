import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import xarray as xr

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.backends.parity import example_residuals
from gpu_coda.common.checkpoint import Checkpoint, SharedCheckpoint
from gpu_coda.linear.scattering import ScatteringProblem
from gpu_coda.linear.simultaneous import Iterate
from gpu_coda.methods.table import METHODS
from gpu_coda.store.checkpoints import FileCheckpoint
from tests.conftest import compiled_backends
from tests.surveys import write_study


class Killed(Exception):
    pass


class Mortal(FileCheckpoint):
    """Dies at its last save."""

    saves_left = 3

    def offer(self):
        super().offer()
        self.saves_left -= 1
        if not self.saves_left:
            raise Killed


@compiled_backends
@pytest.mark.parametrize("method", ["sirt", "art", "least_squares"])
def test_a_solver_killed_again_and_again_reaches_the_same_result(backend, method, tmp_path):
    grid = gc.Grid((-7, 7), (-5, 6), (-0.5, 9), (5, 4, 3))
    solver = METHODS[method].solver({method: METHODS[method].settings()})
    residuals = example_residuals(2 if backend.name == "cuda" else 6, 20)
    problem = partial(ScatteringProblem.of, residuals, grid, gc.Velocity.constant(3.0), backend)
    expected, deaths = solver.solve(problem()), 0
    while True:
        checkpoint = Mortal(tmp_path / "state.npz", "key", backend, 0)
        checkpoint.saves_left = 2 + deaths
        try:
            found = solver.solve(problem(), checkpoint)
            break
        except Killed:
            deaths += 1
    assert deaths
    assert np.array_equal(found.model, expected.model)
    assert found.choices == expected.choices


def test_a_checkpoint_of_other_inputs_or_a_damaged_one_is_ignored(tmp_path):
    path, backend = tmp_path / "state.npz", choose_backend("numpy")
    first = FileCheckpoint(path, "key", backend, 0)
    first.part("all", Iterate(None, [3.0]))
    first.offer()
    assert FileCheckpoint(path, "key", backend, 0).part("all", Iterate(None, [])) == Iterate(None, [3.0])
    assert FileCheckpoint(path, "other", backend, 0).state == {}
    path.write_bytes(path.read_bytes()[:100])
    assert FileCheckpoint(path, "key", backend, 0).state == {}


def test_a_killed_command_resumes(tmp_path, command):
    study, output = write_study(tmp_path), tmp_path / "out"
    arguments = ["run", str(study), "--set", 'methods=["sirt"]', "--set", "sirt.iterations=1500", "--backend", "numba"]
    with subprocess.Popen([sys.executable, "-m", "gpu_coda", *arguments, "--set", "checkpoint_s=0"]) as process:
        while not list(output.glob("cache/*.npz")) and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert "Resuming from" in command(*arguments)[2]
    assert not list(output.glob("cache/*.npz"))
    assert command(*arguments, "--set", "output=whole")[0] == 0
    resumed, whole = (xr.load_dataset(tmp_path / name / "images" / "sirt.nc") for name in ("out", "whole"))
    assert resumed.drop_vars("time_s").equals(whole.drop_vars("time_s"))


class Watching(Checkpoint):
    """Notes, at each save, which solvers are in the middle of an iteration."""

    due = True

    def __init__(self):
        super().__init__()
        self.saves = []

    def offer(self):
        self.saves.append([name for name, part in self.state.items() if part.model == "half changed"])


def test_solvers_in_threads_are_saved_only_between_the_iterations_of_all():
    whole = Watching()
    shared, started = SharedCheckpoint(whole, "half"), threading.Barrier(2)

    def solve(iterations):
        with shared.of_solver(str(iterations)) as own:
            state = own.part("all", Iterate(None, []))
            started.wait()
            for _ in range(iterations):
                state.model = "half changed"
                time.sleep(0.002)
                state.model = "whole"
                own.offer()

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(solve, (3, 8)))
    assert len(whole.saves) >= 8
    assert not any(whole.saves)


def test_nothing_is_saved_once_one_of_the_solvers_has_failed():
    whole = Watching()
    shared = SharedCheckpoint(whole, "half")
    with shared.of_solver("0") as own:
        with pytest.raises(Killed), shared.of_solver("1"):
            raise Killed
        own.offer()
    assert whole.saves == []


def test_a_save_that_fails_keeps_no_other_solver_waiting():
    class Full(Watching):
        def offer(self):
            raise Killed

    shared, started, failed = SharedCheckpoint(Full(), "half"), threading.Barrier(2), []

    def solve(name):
        try:
            with shared.of_solver(name) as own:
                started.wait()
                own.offer()
                own.offer()
        except Killed:
            failed.append(name)

    threads = [threading.Thread(target=solve, args=[name], daemon=True) for name in "01"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(timeout=20)
    assert (len(failed), [thread.is_alive() for thread in threads]) == (1, [False, False])
