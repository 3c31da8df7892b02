"""Peak delay: forward scattering along a ray delays the peak of the direct wave's envelope."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpu_coda.appraisal.scaling import Scaling
from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import number, read_record
from gpu_coda.earth.rays import ray_matrix
from gpu_coda.linear.averaging import average
from gpu_coda.linear.problem import Problem
from gpu_coda.linear.solution import Solver
from gpu_coda.linear.spectrum import Spectrum
from gpu_coda.measure.attenuation import DELAY_OF_PEAK
from gpu_coda.measure.measure_settings import PeakDelaySettings
from gpu_coda.measure.measured import Band, Measurements
from gpu_coda.measure.measurement import Tables
from gpu_coda.methods import references
from gpu_coda.methods.canvas import ACCENT, DOTS, LINE, Canvas, Check, Figure, made_with
from gpu_coda.methods.image import Result
from gpu_coda.methods.inputs import Inputs
from gpu_coda.methods.linear_method import PosedProblem, solved_with
from gpu_coda.methods.on_rays import ShownRays, ray_problem, rays_check, rays_of
from gpu_coda.methods.quantity import Quantity
from gpu_coda.methods.row_method import USUAL_SCATTER, Paths, RowMethod, robust_fit
from gpu_coda.methods.wording import records_used, span

LOG_PEAK_DELAY = Quantity(
    name="log_peak_delay",
    long_name="log10 of the peak delay over its trend with travel time",
    label="log₁₀ peak delay over its trend",
)

_MOST_SHARE_AFTER_S = 0.2


@dataclass(frozen=True)
class DelayTrend:
    rays: ShownRays
    trend_intercept: float = number("log10 of the peak delay in s at a travel time of 1 s")
    trend_slope: float = number("slope of log10 peak delay with log10 travel time")
    trend_slope_error: float = number("standard error of that slope")


class PeakDelay(RowMethod[DelayTrend]):
    name = "peak_delay"
    title = "Peak delay"
    quantities = (LOG_PEAK_DELAY,)
    measurements = (DELAY_OF_PEAK,)
    settings = PeakDelaySettings
    dense = False

    def _averaged(self, tables: Tables) -> bool:
        return tables[self.name].solver == "average"

    def image_tables(self, tables: Tables) -> tuple[str, ...]:
        return (self.name,) if self._averaged(tables) else super().image_tables(tables)

    def solver(self, tables: Tables) -> Solver:
        return Solver(average) if self._averaged(tables) else super().solver(tables)

    def appraise(self, problem: Problem, solver: Solver) -> Spectrum | None:
        return None if solver.function is average else super().appraise(problem, solver)

    def pose_rows(self, inputs: Inputs, band: Band, usable: Array) -> PosedProblem[DelayTrend]:
        problem, trend = peak_delay_problem(
            Paths.of(inputs, usable),
            rays_km=rays_of(inputs, _phase(inputs.measurements), usable),
            travel_s=_travel_s(inputs.measurements)[usable],
            delays_s=band.columns["peak_delay_s"][usable],
            averaged=self._averaged(inputs.tables),
        )
        return PosedProblem(problem, band, usable, trend)

    def broken_assumptions(self, posed: PosedProblem[DelayTrend], inputs: Inputs, result: Result) -> Iterator[str]:
        if posed.facts.trend_slope < 2 * posed.facts.trend_slope_error:
            yield "peak delay does not grow with travel time, as forward scattering would make it."
        records = inputs.measurements.records
        after_s = posed.band.columns["peak_delay_s"] > records["s_travel_s"] - records["p_travel_s"]
        share = np.mean(after_s[posed.band.usable(DELAY_OF_PEAK.name)])
        if _phase(inputs.measurements) == "P" and share > _MOST_SHARE_AFTER_S:
            yield f'{share:.0%} of the peaks come after S, so they are not those of P; use peak_delay.phase = "S".'

    def description(self, canvas: Canvas) -> Iterator[str]:
        settings = made_with(canvas, self.name)
        slopes = span([read_record(DelayTrend, image).trend_slope for image in canvas.bands.values()])
        how = "averaged along the rays" if settings["solver"] == "average" else "imaged along the rays by least squares"
        yield (
            f"The delay of the envelope's peak after {settings['phase']} was measured on "
            f"{records_used(canvas, DELAY_OF_PEAK.name)}. Its logarithm was regressed on that of travel time, with a "
            f"slope of {slopes} ({references.TAKAHASHI}), and the residuals were {how}{solved_with(canvas)}."
        )

    def checks(self, canvas: Canvas) -> Iterator[Check]:
        yield from super().checks(canvas)
        caption = "The image is of the departures from this line."
        yield Check(f"{self.name}_trend", caption, partial(_draw_trend, canvas))
        yield rays_check(self.name, canvas)


def peak_delay_problem(
    paths: Paths, rays_km: Array, travel_s: Array, delays_s: Array, averaged: bool
) -> tuple[Problem, DelayTrend]:
    """What is left of log10(delay) after its trend with log10(travel time) is the mean of the model on the ray.

    Parameters
    ----------
    paths, rays_km
        The records, and their rays as (records, points, 3).
    travel_s, delays_s
        Of each record's phase, and of its peak after that.
    averaged
        Whether it is for the solver `average`, which weighs each ray by its length.
    """
    columns = np.column_stack([np.ones(len(travel_s)), np.log10(np.maximum(travel_s, 1e-9))])
    trend, errors = robust_fit(columns, np.log10(delays_s))
    lengths_km, totals_km = ray_matrix(rays_km, paths.grid)
    problem = ray_problem(
        paths,
        lengths_km / np.maximum(totals_km, 1e-12)[:, None],
        np.log10(delays_s) - columns @ trend,
        scalings=(Scaling(reference=0.0),),
        weights=totals_km[:, None] if averaged else None,
        shared=None if averaged else columns.T[..., None],
        bounded=False,
        doubling=np.log10(2),
        least_outlier=USUAL_SCATTER / np.log(10),
    )
    return problem, DelayTrend(ShownRays.of(rays_km), trend[0], trend[1], errors[1])


def _phase(measurements: Measurements) -> str:
    return measurements.settings[PeakDelay.name]["phase"]


def _travel_s(measurements: Measurements) -> Array:
    return measurements.records[f"{_phase(measurements).lower()}_travel_s"]


def _draw_trend(canvas: Canvas) -> Figure:
    figure, panels = canvas.panels(len(canvas.bands), "Peak delay against travel time")
    bands = {band.label: band for band in canvas.measurements.bands}
    for axes, (label, image) in zip(panels, canvas.bands.items(), strict=True):
        trend = read_record(DelayTrend, image)
        usable = bands[label].usable(DELAY_OF_PEAK.name)
        travel_s = _travel_s(canvas.measurements)[usable]
        axes.loglog(travel_s, bands[label].columns["peak_delay_s"][usable], color=LINE, **DOTS)
        ends_s = np.array([travel_s.min(), travel_s.max()])
        axes.plot(ends_s, 10**trend.trend_intercept * ends_s**trend.trend_slope, color=ACCENT)
        slope = f"{trend.trend_slope:.2f} ± {trend.trend_slope_error:.2f}"
        axes.set(xlabel="Travel time (s)", ylabel="Peak delay (s)", title=f"{label}: slope {slope}")
        axes.locator_params(subs=(1, 2, 5))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set(major_formatter="{x:g}", minor_formatter="")
    return figure
