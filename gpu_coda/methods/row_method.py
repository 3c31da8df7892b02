"""What the attenuation methods share. Each has one datum for each record, and so a matrix that can be stored."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array
from gpu_coda.earth.clusters import LINEAR_REACH, clusters_of
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.reach import network_radius_km
from gpu_coda.linear.outliers import SIGMA_PER_MEDIAN
from gpu_coda.linear.plain_model import Sites
from gpu_coda.linear.problem import Problem
from gpu_coda.linear.regularised import least_squares_solver
from gpu_coda.linear.solution import Solver
from gpu_coda.linear.spectrum import Spectrum, spectrum
from gpu_coda.measure.measured import Band
from gpu_coda.measure.measurement import Tables
from gpu_coda.methods.budget import LEAST_SQUARES_BLOCK_BYTES, Need, Workload
from gpu_coda.methods.inputs import Inputs
from gpu_coda.methods.least_squares import LeastSquares
from gpu_coda.methods.linear_method import Facts, LinearMethod, PosedProblem

USUAL_SCATTER = 0.3
"""Relative. Real measurements scatter at least so much, so less is signal and not a fault."""

FEWEST_RECORDS = 4

_KEPT_ENTRIES = 4_000_000  # a stored matrix up to this size is kept for the resolution tests
_RECORD_BYTES = 20_000
_DENSE_ENTRY_BYTES = 5
_FOLDS_BLOCK_BYTES = 340  # for the folds, which are solved on the grid
_PASSES = 475  # pairs of products, on field data with default settings


@dataclass(frozen=True)
class Paths:
    """The records that have one measurement in one band."""

    grid: Grid
    sources_km: Array
    stations_km: Array
    events: Array
    stations: Array | None = None
    """Numbers from 0. By default equal places are one station."""

    @classmethod
    def of(cls, inputs: Inputs, usable: Array) -> Self:
        events = inputs.measurements.records["event"][usable]
        return cls(
            inputs.grid, inputs.sources_km[usable], inputs.stations_km[usable], events, inputs.stations(usable)[1]
        )

    @property
    def station_numbers(self) -> Array:
        if self.stations is not None:
            return self.stations
        return np.unique(self.stations_km, axis=0, return_inverse=True)[1].ravel()

    def problem(self, backend: Backend, operator: Callable[[], Any], data: Array, **options: Any) -> Problem:
        """`data` has a value for each record, and `options` are the other fields of a Problem."""
        return Problem(
            backend=backend,
            grid=self.grid,
            operator=cache(operator),
            data=data[:, None],
            events=np.unique(self.events, return_inverse=True)[1],
            clusters=clusters_of(self.sources_km, self.stations_km, self.events, LINEAR_REACH),
            sites=Sites.of(self.station_numbers, self.sources_km, self.stations_km),
            network_km=network_radius_km(self.sources_km, self.stations_km),
            **options,
        )


class RowMethod(LinearMethod[Facts]):
    """Solved by least squares, with the settings of that method's table."""

    dense: bool
    """Its rows are stored in full on the backend's device. Otherwise they are sparse, and on the CPU."""

    @abstractmethod
    def pose_rows(self, inputs: Inputs, band: Band, usable: Array) -> PosedProblem[Facts] | None:
        """`usable` numbers the records that have the imaged measurement. There are enough of them."""

    def pose(self, inputs: Inputs, band: Band) -> PosedProblem[Facts] | None:
        usable = band.usable(self.measurements[0].name)
        if len(usable) < FEWEST_RECORDS:
            return None
        if len(usable) * inputs.grid.size > _KEPT_ENTRIES:
            return self.pose_rows(inputs, band, usable)
        return inputs.kept((self.name, band.label), lambda: self.pose_rows(inputs, band, usable))

    def made_on(self, backend: Backend) -> str:
        return backend.name if self.dense else "numpy"

    def image_tables(self, tables: Tables) -> tuple[str, ...]:
        return *super().image_tables(tables), LeastSquares.name

    def solver(self, tables: Tables) -> Solver:
        settings = tables[LeastSquares.name]
        # With one datum for each record, the data cannot tell a few strong bodies from many weak ones.
        prior = "smooth" if settings.prior == "auto" else settings.prior
        return least_squares_solver(settings.model_copy(update={"prior": prior}))

    def appraise(self, problem: Problem, solver: Solver) -> Spectrum | None:
        return spectrum(problem, solver.settings)

    def memory(self, workload: Workload) -> Need:
        matrix_bytes = _DENSE_ENTRY_BYTES * workload.records if self.dense else 0
        block_bytes = LEAST_SQUARES_BLOCK_BYTES + _FOLDS_BLOCK_BYTES + matrix_bytes
        total_bytes = block_bytes * workload.grid.size + _RECORD_BYTES * workload.records
        return Need(total_bytes, total_bytes if self.dense else 0)

    def seconds(self, workload: Workload) -> float:
        speed_over_shells = 4 if self.dense else 20
        return _PASSES / speed_over_shells * workload.pass_s


def robust_fit(columns: Array, values: Array) -> tuple[Array, Array]:
    """Coefficients of a linear fit with Huber's weights, and their standard errors."""
    weights = np.ones(len(values))
    for _ in range(20):
        coefficients = np.linalg.lstsq(columns * weights[:, None], values * weights)[0]
        misfits = np.abs(values - columns @ coefficients)
        scatter = max(SIGMA_PER_MEDIAN * np.median(misfits), 1e-12)
        weights = np.sqrt(1 / np.maximum(misfits / (1.345 * scatter), 1))
    covariance = np.linalg.pinv((columns.T * weights**2) @ columns)
    return coefficients, scatter * np.sqrt(np.abs(np.diag(covariance)))
