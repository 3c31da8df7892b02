"""A study's methods: which measurement each images, through which operator, by which solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from gpu_coda.backends.protocol import Backend
from gpu_coda.backends.split import SplitBackend
from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.earth.rays import trace_rays
from gpu_coda.earth.slowness import Medium
from gpu_coda.measure.attenuation import MLTWA_LEAD, Attenuation
from gpu_coda.measure.measure_settings import smoothing_s
from gpu_coda.methods import mltwa
from gpu_coda.methods import row_problems as attenuation
from gpu_coda.methods.budget import require_memory, require_row_memory
from gpu_coda.operators.ellipsoid_matrix import ellipsoid_matrix
from gpu_coda.operators.kernel_matrix import kernel_job, kernel_matrix
from gpu_coda.physics.coda_models import log_single_scattering
from gpu_coda.solvers.problem import Problem
from gpu_coda.solvers.scattering import ScatteringProblem
from gpu_coda.solvers.split_fit import SplitProblem
from gpu_coda.store.measurements import Band, Measurements
from gpu_coda.study.schema import MEASUREMENT_OF, Settings
from gpu_coda.study.site import Site

_KEPT_ENTRIES = 4_000_000  # a stored matrix up to this size is kept for the resolution tests

Posed = tuple[Problem, dict[str, Any]]
"""A problem, and what was found while posing it."""


class Solving(NamedTuple):
    solver: str
    settings: Any


def solving(settings: Settings, method: str) -> Solving:
    if method == "peak_delay" and settings.peak_delay.solver == "average":
        return Solving("average", None)
    if MEASUREMENT_OF[method] == "coda":
        return Solving(method, getattr(settings, method, None))
    # With one datum for each record, a sparse prior would turn every station's own effect into a spike.
    prior = "smooth" if settings.least_squares.prior == "auto" else settings.least_squares.prior
    return Solving("least_squares", settings.least_squares.model_copy(update={"prior": prior}))


@dataclass
class Problems:
    """Poses each method's problem in each band, and keeps what several of them share."""

    settings: Settings
    measurements: Measurements
    site: Site
    backend: Backend
    _scattering: dict[str, Problem] = field(init=False, default_factory=dict)
    _small: dict[tuple[str, str], Posed | None] = field(init=False, default_factory=dict)
    _rays_km: dict[str, Array] = field(init=False, default_factory=dict)

    def require(self, method: str) -> None:
        """Raise at once if the method has no data, or cannot fit in memory."""
        measurement, site = MEASUREMENT_OF[method], self.site
        for needed in {measurement} | self.settings.measurements(method) - {"coda"}:
            if f"{needed}_status" not in self.measurements.bands[0].columns:
                raise InputError(f"{method} needs the {needed} measurement, which was not made; run 'gpu-coda measure'")
        band = max(self.measurements.bands, key=lambda band: len(band.usable(measurement)))
        if measurement != "coda":
            require_row_memory(method, len(band.usable(measurement)), site.grid, self.backend)
        elif len(band.usable()):
            require_memory(method, site.residuals(self.measurements, band), site.grid, site.velocity, self.backend)

    def pose(self, method: str, band: Band) -> Posed | None:
        """None if the band has too few data."""
        usable = band.usable(MEASUREMENT_OF[method])
        if MEASUREMENT_OF[method] == "coda":
            return (self._shells(band), {}) if len(usable) else None
        build: Callable[[Band, Array], Posed | None] = getattr(self, f"_{method}")
        posed = self._small.get((method, band.label)) or (build(band, usable) if len(usable) > 3 else None)
        if len(usable) * self.site.grid.size <= _KEPT_ENTRIES:
            self._small[method, band.label] = posed
        return posed

    @property
    def _measured(self) -> Attenuation:
        """The settings of the measurements, which the study may since have changed."""
        return self.settings.as_measured(self.measurements.settings).attenuation()

    def _shells(self, band: Band) -> Problem:
        if band.label not in self._scattering:
            site, normalisation = self.site, self.settings.grid.normalisation
            residuals = site.residuals(self.measurements, band)
            kind = SplitProblem if isinstance(self.backend, SplitBackend) else ScatteringProblem
            self._scattering[band.label] = kind.of(residuals, site.grid, site.velocity, self.backend, normalisation)
        return self._scattering[band.label]

    def _paths(self, usable: Array) -> attenuation.Paths:
        site = self.site
        return attenuation.Paths(
            site.grid, site.sources_km[usable], site.stations_km[usable], self.measurements.records["event"][usable]
        )

    def _medium(self, phase: str) -> Medium:
        return self.site.velocity.p_wave if phase == "P" else self.site.velocity.s_wave

    def _rays(self, phase: str, usable: Array) -> Array:
        used = self.measurements.used()
        if phase not in self._rays_km:
            self._rays_km[phase] = trace_rays(
                self._medium(phase), self.site.sources_km[used], self.site.stations_km[used]
            )
        return self._rays_km[phase][np.searchsorted(used, usable)]

    def _qc(self, band: Band, usable: Array, operator: Callable[[], Any]) -> Posed:
        problem = attenuation.qc_problem(
            self._paths(usable),
            self.backend,
            operator,
            band.columns["qc_inv"][usable],
            band.columns["qc_inv_error"][usable],
        )
        shares = problem.predict(np.ones(problem.grid.shape))
        return problem, {"share_inside": float(np.median(shares)), "record_share_inside": ("record", shares.ravel())}

    def _qc_ellipsoid(self, band: Band, usable: Array) -> Posed:
        paths, lapse_s = self._paths(usable), (band.columns["qc_start_s"] + band.columns["qc_length_s"] / 2)[usable]
        return self._qc(
            band,
            usable,
            lambda: ellipsoid_matrix(
                self.backend, paths.grid, self.site.velocity, paths.sources_km, paths.stations_km, lapse_s
            ),
        )

    def _qc_kernel(self, band: Band, usable: Array) -> Posed | None:
        settings, paths, records = self.settings.qc_kernel, self._paths(usable), self.measurements.records
        if settings.albedo and settings.inverse_extinction_per_km:
            found: dict[str, Any] = {
                "albedo": settings.albedo,
                "inverse_extinction_per_km": settings.inverse_extinction_per_km,
            }
        elif len(band.usable("mltwa")) > 3:
            found = mltwa.analyse(self._mltwa_windows(band))
        else:
            return None
        speed_km_s = np.median(records["distance_km"][usable] / np.maximum(records["s_travel_s"][usable], 1e-9))
        shares = [0, 1] if settings.kind == "differential" else [0.5]
        lapse_s = band.columns["qc_start_s"][usable, None] + band.columns["qc_length_s"][usable, None] * shares
        job = kernel_job(
            paths.grid,
            paths.sources_km,
            paths.stations_km,
            speed_km_s * lapse_s,
            found["albedo"] * found["inverse_extinction_per_km"],
        )
        problem, facts = self._qc(band, usable, lambda: kernel_matrix(self.backend, paths.grid, job))
        typical = int(np.argsort(records["distance_km"][usable])[len(usable) // 2])
        row = self.backend.to_host(problem.operator().matrix[typical]).reshape(paths.grid.shape)
        return problem, found | facts | {"example_kernel": row, "example_record": float(usable[typical])}

    def _mltwa_windows(self, band: Band) -> mltwa.Windows:
        usable, records, measured = band.usable("mltwa"), self.measurements.records, self._measured
        s_travel_s, coda_s = records["s_travel_s"][usable], band.columns["mltwa_coda_start_s"][usable]
        edges_s = s_travel_s[:, None] + measured.mltwa_window_s * (np.arange(4) - MLTWA_LEAD)
        ratios = np.transpose([band.columns[f"mltwa_ratio_{window}"][usable] for window in (1, 2, 3)])
        from_s, to_s = np.c_[edges_s[:, :3], coda_s], np.c_[edges_s[:, 1:], coda_s + measured.length_s]
        return mltwa.Windows(
            records["distance_km"][usable], np.maximum(s_travel_s, 1e-9), from_s, to_s, np.log10(ratios)
        )

    def _peak_delay(self, band: Band, usable: Array) -> Posed:
        phase = self._measured.peak_delay.phase
        travel_s, delays_s = (
            self.measurements.records[f"{phase.lower()}_travel_s"][usable],
            band.columns["peak_delay_s"][usable],
        )
        averaged = self.settings.peak_delay.solver == "average"
        return attenuation.peak_delay_problem(
            self._paths(usable), self._rays(phase, usable), travel_s, delays_s, averaged
        )

    def _direct_q(self, band: Band, usable: Array) -> Posed | None:
        settings, measured, decaying = self.settings.direct_q, self._measured, band.usable("qc")
        usable = np.intersect1d(usable, decaying) if settings.coda_q == "record" else usable
        if len(usable) <= 3 or not len(decaying):
            return None
        qc_inv = (
            band.columns["qc_inv"][usable]
            if settings.coda_q == "record"
            else np.median(band.columns["qc_inv"][decaying])
        )
        # The coda's energy is a mean over a window in which it falls steeply, so the decay is averaged too.
        nodes, weights = np.polynomial.legendre.leggauss(24)
        lapse_s, records = (
            band.columns["direct_coda_lapse_s"][usable, None] + measured.length_s / 2 * nodes,
            self.measurements.records,
        )
        if measured.qc.spreading == "sato":
            log_decay = log_single_scattering(records["s_travel_s"][usable, None], lapse_s, 1.0, 1e-12)
        else:
            log_decay = -measured.qc.spreading * np.log(lapse_s)
        log_decay -= 2 * math.pi * band.centre_hz * lapse_s * np.reshape(qc_inv, (-1, 1))
        log_ratios = np.log(band.columns["direct_coda_ratio"][usable]) + logsumexp(log_decay, axis=1, b=weights / 2)
        phase = measured.direct_phase
        problem, facts = attenuation.direct_problem(
            self._paths(usable),
            self._rays(phase, usable),
            self._medium(phase),
            log_ratios,
            band.centre_hz,
            settings.spreading,
        )
        gap_s = (records["s_travel_s"] - records["p_travel_s"])[usable]
        reach_s = measured.direct_window_s + smoothing_s(measured.qc.smooth_s, band.band_hz) / 2
        return problem, facts | {"share_with_s": float(np.mean(gap_s < reach_s)) if phase == "P" else 0.0}
