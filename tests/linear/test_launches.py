"""What an iteration of least squares asks of a device."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pytest

from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.linear.regularised import least_squares
from gpu_coda.linear.scattering import ScatteringProblem
from gpu_coda.linear.solver_settings import LeastSquaresSettings
from scripts import cases


@pytest.fixture
def iterations(emulated_gpu):
    """The counts of each, with smoothing, the common curve, and terms of stations and events."""
    geometry = replace(
        cases.galeras(24, windows=8),
        events=np.arange(24) // 4,
        stations=np.arange(24) % 4,
        smooth_s=0.5,
        trend="common",
    )
    of_events = cases.station_curves(replace(geometry, stations=geometry.events), 0.5, seed=1)
    residuals = cases.as_measured(geometry, np.expm1(cases.station_curves(geometry, 0.5) + of_events), 0.1)
    problem = ScatteringProblem.of(residuals, cases.cube(4), cases.UNIFORM, choose_backend("cuda"))
    problem = problem.beside(np.zeros(problem.data.shape))
    assert {family.kind for family in problem.plain_model.families if family.spread} == {"station", "event", "medium"}
    counts = []

    class Counting(Checkpoint):
        def offer(self):
            counts.append(emulated_gpu.counts.copy())

    least_squares(problem, LeastSquaresSettings(damping=0.02, prior="smooth", iterations=12), Counting())
    return [after - before for before, after in pairwise(counts)]


def test_an_iteration_is_forty_launches_and_three_reads_at_most(iterations):
    plain = [counts for counts in iterations if counts["uploads"] == 1]  # the others had to shorten their step
    assert len(plain) >= 9
    assert max(counts["launches"] for counts in plain) <= 40
    assert max(counts["reads"] for counts in plain) <= 3
    assert not any(counts["synchronisations"] or counts["memory_queries"] for counts in iterations)


def test_cupy_itself_fuses_every_formula_in_single_precision(emulated_gpu, iterations, monkeypatch):
    monkeypatch.undo()
    cupy = pytest.importorskip("cupy")
    nowhere = cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(256, 2**20, None, device_id=0), 0)
    assert len(emulated_gpu.fusions) >= 6
    for (name, _), (formula, arrays) in emulated_gpu.fusions.items():
        fusion = cupy.fuse(kernel_name=name)(partial(formula.func, cupy, *formula.args[1:]))
        # It traces the formula before it looks for a device. Empty arrays launch nothing on a real one.
        with suppress(cupy.cuda.runtime.CUDARuntimeError):
            fusion(*(cupy.ndarray((0,) * array.ndim, array.dtype, nowhere) for array in arrays))
        ((kernel, _),) = fusion._memo.values()
        written = [one for one in (*kernel.in_params, *kernel.out_params) if not one.is_const]
        assert {one.dtype for one in written} == {np.dtype("f8" if name == "squares" else "f4")}
