"""Direct-wave Q by coda normalisation: the direct wave's loss along its ray, with the coda as the yardstick."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logsumexp

from gpu_coda.appraisal.scaling import Scaling
from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import curve, number, read_record
from gpu_coda.earth.rays import ray_matrix
from gpu_coda.earth.slowness import Medium
from gpu_coda.linear.problem import Problem
from gpu_coda.measure.attenuation import CODA_Q, DIRECT_RATIO, Timing
from gpu_coda.measure.measure_settings import DirectSettings, smoothing_s
from gpu_coda.measure.measured import Band
from gpu_coda.methods import references
from gpu_coda.methods.canvas import ACCENT, DOTS, LINE, Canvas, Check, Figure, made_with
from gpu_coda.methods.image import REFERENCE, Result
from gpu_coda.methods.inputs import Inputs
from gpu_coda.methods.linear_method import PosedProblem, solved_with
from gpu_coda.methods.on_rays import ShownRays, medium_of, ray_problem, rays_check, rays_of
from gpu_coda.methods.quantity import Quantity
from gpu_coda.methods.row_method import FEWEST_RECORDS, USUAL_SCATTER, Paths, RowMethod, robust_fit
from gpu_coda.methods.wording import records_used, span
from gpu_coda.physics.coda_models import log_single_scattering

Q_INV = Quantity(
    name="q_inv",
    long_name="inverse quality factor of the direct wave",
    label="1/Q of the direct wave",
    body_attribute="absorption",
)

_MOST_SHARE_WITH_S = 0.2
_PHYSICAL_SPREADING = 1.0, 3.0  # from a guided wave to one that a gradient bends away


@dataclass(frozen=True)
class UniformFit:
    """Of the ratios, by a medium with one Q."""

    uniform_value_error: float = number("standard error of the mean 1/Q")
    direct_intercept: float = number("intercept of the fitted ln ratio")
    spreading: float = number("exponent of geometrical spreading, in energy")
    direct_travel_s: Array = curve("record", "travel time of the direct wave")
    direct_log_ratio: Array = curve("record", "ln of direct over coda energy, less the coda's decay")
    direct_fitted: Array = curve("record", "the same in the fitted uniform medium")


@dataclass(frozen=True)
class DirectFacts:
    fit: UniformFit
    rays: ShownRays
    share_with_s: float = number("share of the records whose P window reaches S")


class DirectQ(RowMethod[DirectFacts]):
    name = "direct_q"
    title = "Direct-wave Q"
    quantities = (Q_INV,)
    measurements = (DIRECT_RATIO, CODA_Q)
    settings = DirectSettings
    dense = False

    def pose_rows(self, inputs: Inputs, band: Band, usable: Array) -> PosedProblem[DirectFacts] | None:
        settings: DirectSettings = inputs.tables[self.name]
        decaying = band.usable(CODA_Q.name)
        own_decay = settings.coda_q == "record"
        if own_decay:
            usable = np.intersect1d(usable, decaying)
        if len(usable) < FEWEST_RECORDS or not len(decaying):
            return None
        qc_inv = band.columns["qc_inv"][usable] if own_decay else np.median(band.columns["qc_inv"][decaying])
        log_ratios = np.log(band.columns["direct_coda_ratio"][usable]) + _log_coda_decay(inputs, band, usable, qc_inv)
        phase = Timing.of(inputs.measured_tables).direct_phase
        rays_km = rays_of(inputs, phase, usable)
        paths = Paths.of(inputs, usable)
        medium = medium_of(inputs, phase)
        problem, fit = direct_problem(paths, rays_km, medium, log_ratios, band.centre_hz, settings.spreading)
        share_with_s = _share_with_s(inputs, band, usable) if phase == "P" else 0.0
        return PosedProblem(problem, band, usable, DirectFacts(fit, ShownRays.of(rays_km), share_with_s))

    def broken_assumptions(self, posed: PosedProblem[DirectFacts], inputs: Inputs, result: Result) -> Iterator[str]:
        share = posed.facts.share_with_s
        if share > _MOST_SHARE_WITH_S:
            yield f"the P window reaches S in {share:.0%} of records; shorten direct_q.window_s, or use S."
        if not posed.problem.bounded:
            yield "the mean 1/Q is not clearly above zero, so only differences count; try fixing direct_q.spreading."

    def description(self, canvas: Canvas) -> Iterator[str]:
        phase = made_with(canvas, self.name)["phase"] or made_with(canvas, "peak_delay")["phase"]
        spreading = span([read_record(UniformFit, image).spreading for image in canvas.bands.values()])
        yield (
            f"The energy of the direct {phase} wave was normalised by the coda's ({references.AKI}) on "
            f"{records_used(canvas, DIRECT_RATIO.name)}. With an exponent of geometrical spreading of {spreading}, "
            f"1/Q was imaged along the rays by least squares{solved_with(canvas)}."
        )

    def checks(self, canvas: Canvas) -> Iterator[Check]:
        yield from super().checks(canvas)
        yield Check(f"{self.name}_trend", "The image is of the departures from this fit.", partial(_draw_fit, canvas))
        yield rays_check(self.name, canvas)


def direct_problem(
    paths: Paths, rays_km: Array, medium: Medium, log_ratios: Array, frequency_hz: float, spreading: float | None
) -> tuple[Problem, UniformFit]:
    """`log_ratios` = c - γ ln r - 2π f Σ t_b / Q_b. c and the mean 1/Q are fitted, and the rest is imaged.

    Parameters
    ----------
    paths, rays_km, medium
        The records, their rays as (records, points, 3), and the slowness of their phase.
    log_ratios
        ln of direct over coda energy, corrected for the coda's decay.
    frequency_hz
        f, the centre of the band.
    spreading
        γ, or None to fit it too.
    """
    times_s, totals_s = ray_matrix(rays_km, paths.grid, medium)
    log_distances = np.log(np.maximum(np.linalg.norm(paths.sources_km - paths.stations_km, axis=1), 1e-9))
    columns = np.column_stack([np.ones(len(totals_s)), -2 * np.pi * frequency_hz * totals_s, -log_distances])
    fitted, error = _uniform_medium(columns, log_ratios, paths.station_numbers, spreading)
    losses = columns @ fitted - log_ratios
    mean = float(fitted[1])
    mean_s = max(float(totals_s.mean()), 1e-12)
    loss_per_q_inv = 2 * np.pi * frequency_hz * mean_s
    # A mean that the data cannot tell from zero is no scale for the anomalies, and no bound.
    bounded = bool(mean > 2 * error)
    scale = mean if bounded else max(float(losses.std()) / loss_per_q_inv, 1e-9)
    problem = ray_problem(
        paths,
        times_s / mean_s,
        losses / (loss_per_q_inv * scale),
        scalings=(Scaling(mean, scale),),
        shared=columns.T[: 3 if spreading is None else 2, :, None],
        bounded=bounded,
        least_outlier=USUAL_SCATTER / (loss_per_q_inv * scale),
    )
    fit = UniformFit(
        uniform_value_error=error,
        direct_intercept=fitted[0],
        spreading=fitted[2],
        direct_travel_s=totals_s,
        direct_log_ratio=log_ratios,
        direct_fitted=log_ratios + losses,
    )
    return problem, fit


def _uniform_medium(columns: Array, values: Array, stations: Array, spreading: float | None) -> tuple[Array, float]:
    """c, 1/Q and γ, and the standard error of 1/Q.

    Over a network's range of distance ln r and r are much alike, so any bend in the data trades γ against 1/Q.
    If the free fit is no physical medium, γ is that of a spherical or a cylindrical wave.
    """
    both = _beside_stations(np.column_stack([columns, values]), stations)
    columns, values = both[:, :-1], both[:, -1]

    def with_spreading(exponent: float) -> tuple[Array, float]:
        fitted, errors = robust_fit(columns[:, :2], values - exponent * columns[:, 2])
        return np.r_[fitted, exponent], float(errors[1])

    if spreading is not None:
        return with_spreading(spreading)
    free, errors = robust_fit(columns, values)
    fits = [(free, float(errors[1])), *map(with_spreading, (2.0, 1.0) if free[2] > 1.5 else (1.0, 2.0))]
    least, most = _PHYSICAL_SPREADING
    return next((fit for fit in fits if fit[0][1] > 2 * fit[1] and least <= fit[0][2] <= most), fits[0])


def _beside_stations(table: Array, stations: Array) -> Array:
    """Columns, and values in the last, transformed so that a plain fit allows for a random term of each station.

    A station is at much the same distance from most events, so its own effect would bend the trend.
    """
    stations = np.unique(stations, return_inverse=True)[1]
    counts = np.bincount(stations)
    if len(counts) == len(stations):
        return table
    means = np.transpose([np.bincount(stations, column) / counts for column in table.T])
    mix = np.r_[-robust_fit(table[:, :-1], table[:, -1])[0], 1]
    within = float(np.sum(((table - means[stations]) @ mix) ** 2)) / (len(stations) - len(counts)) + 1e-30
    between = max(float(np.mean((means @ mix) ** 2 - within / counts)), 0)
    shares = 1 - (1 + counts * between / within) ** -0.5
    return table - (shares[:, None] * means)[stations]


def _log_coda_decay(inputs: Inputs, band: Band, usable: Array, qc_inv: Array) -> Array:
    """The coda's energy is a mean over a window in which it falls steeply, so the decay is averaged too."""
    timing = Timing.of(inputs.measured_tables)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    lapse_s = band.columns["direct_coda_lapse_s"][usable, None] + timing.length_s / 2 * nodes
    if timing.qc.spreading == "sato":
        s_travel_s = inputs.measurements.records["s_travel_s"][usable, None]
        log_decay = log_single_scattering(s_travel_s, lapse_s, 1.0, 1e-12)
    else:
        log_decay = -timing.qc.spreading * np.log(lapse_s)
    log_decay -= 2 * math.pi * band.centre_hz * lapse_s * np.reshape(qc_inv, (-1, 1))
    return logsumexp(log_decay, axis=1, b=weights / 2)


def _share_with_s(inputs: Inputs, band: Band, usable: Array) -> float:
    timing = Timing.of(inputs.measured_tables)
    records = inputs.measurements.records
    gap_s = records["s_travel_s"][usable] - records["p_travel_s"][usable]
    reach_s = timing.direct_window_s + smoothing_s(timing.qc.smooth_s, band.band_hz) / 2
    return float(np.mean(gap_s < reach_s))


def _draw_fit(canvas: Canvas) -> Figure:
    title = "Direct over coda energy against travel time, and the fit (red)"
    figure, panels = canvas.panels(len(canvas.bands), title)
    for axes, (label, image) in zip(panels, canvas.bands.items(), strict=True):
        fit = read_record(UniformFit, image)
        axes.plot(fit.direct_travel_s, fit.direct_log_ratio, color=LINE, **DOTS)
        axes.plot(fit.direct_travel_s, fit.direct_fitted, color=ACCENT, **DOTS)
        mean = f"{float(image[REFERENCE]):.2g} ± {fit.uniform_value_error:.1g}"
        axes.set(xlabel="Travel time (s)", ylabel="ln ratio, less the coda's decay")
        axes.set_title(f"{label}\n1/Q {mean}, γ {fit.spreading:.1f}", fontsize=10)
    return figure
