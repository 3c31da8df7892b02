"""What the methods share that image each record's coda Q as a weighted mean of the blocks' 1/Q."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from gpu_coda.appraisal.scaling import Scaling
from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import curve, number, read_record
from gpu_coda.linear.problem import Problem
from gpu_coda.measure.attenuation import CODA_Q, frequency_law
from gpu_coda.measure.decay import fit_line
from gpu_coda.measure.measured import Band
from gpu_coda.methods import references
from gpu_coda.methods.assumptions import absurd_contrast
from gpu_coda.methods.canvas import ACCENT, DOTS, LINE, Canvas, Check, Figure, Topic, length_unit, made_with
from gpu_coda.methods.image import Result
from gpu_coda.methods.inputs import Inputs
from gpu_coda.methods.quantity import Quantity
from gpu_coda.methods.row_method import USUAL_SCATTER, Paths, robust_fit
from gpu_coda.methods.wording import records_used, span

QC_INV = Quantity(
    name="qc_inv",
    long_name="inverse coda quality factor",
    label="1/Qc",
    positive=True,
    body_attribute="absorption",
)

_LEAST_SHARE_INSIDE = 0.7


@dataclass(frozen=True)
class Coverage:
    share_inside: float = number("median share of a record's sensitivity that lies in the grid")
    record_share_inside: Array = curve("record", "share of the record's sensitivity that lies in the grid")

    @classmethod
    def of(cls, problem: Problem) -> Self:
        shares = problem.predict(np.ones(problem.grid.shape))
        return cls(float(np.median(shares)), shares.ravel())


def qc_problem(paths: Paths, backend: Backend, operator: Callable[[], Any], qc_inv: Array, errors: Array) -> Problem:
    """The model is 1/Q over the records' mean, less 1. Outside the grid 1/Q is that mean."""
    coefficients, _ = robust_fit(np.ones((len(qc_inv), 1)), qc_inv)
    mean = float(coefficients[0])
    weights = 1 / (errors**2 + np.median(errors) ** 2 + 1e-30)  # the model errs too, so no record is trusted fully
    return paths.problem(
        backend,
        operator,
        qc_inv / mean - 1,
        scalings=(Scaling(mean, mean),),
        weights=weights[:, None],
        least_outlier=USUAL_SCATTER,
    )


def band_problem(inputs: Inputs, band: Band, usable: Array, operator: Callable[[], Any]) -> Problem:
    """`qc_problem` for some records of a study."""
    qc_inv = band.columns["qc_inv"][usable]
    errors = band.columns["qc_inv_error"][usable]
    return qc_problem(Paths.of(inputs, usable), inputs.backend, operator, qc_inv, errors)


def qc_warnings(inputs: Inputs, band: Band, coverage: Coverage, result: Result) -> Iterator[str]:
    """For what every image of Qc assumes."""
    yield from absurd_contrast(result.estimates[0].model)
    usable = band.usable(CODA_Q.name)
    distance_ranks = _ranks(inputs.measurements.records["distance_km"][usable])
    _, _, trend = fit_line(distance_ranks, _ranks(band.columns["qc_inv"][usable]))
    if abs(trend) > max(0.3, 3 / math.sqrt(len(usable))):
        yield (
            f"1/Qc changes with distance (rank correlation {trend:.2f}), so it is not yet absorption alone; "
            "try a later, fixed qc.start_s."
        )
    if coverage.share_inside < _LEAST_SHARE_INSIDE:
        yield (
            f"only {coverage.share_inside:.0%} of the typical record's sensitivity is inside the grid, and the "
            "rest is taken as uniform; enlarge the grid."
        )


def _ranks(values: Array) -> Array:
    return np.argsort(np.argsort(values))


def coda_q_check(method: str, canvas: Canvas) -> Check:
    caption = "1/Qc is absorption only where it does not change with distance."
    return Check(f"{method}_coda_q", caption, partial(_draw_coda_q, canvas), Topic.QUALITY)


def coda_q_description(canvas: Canvas) -> str:
    bands = [band for band in canvas.measurements.bands if band.label in canvas.bands]
    starts_s, lengths_s = (
        np.concatenate([band.columns[name][band.usable(CODA_Q.name)] for band in bands])
        for name in ("qc_start_s", "qc_length_s")
    )
    spreading = made_with(canvas, CODA_Q.name)["spreading"]
    decay = (
        f"the spreading of single scattering ({references.SATO})"
        if spreading == "sato"
        else f"energy spreading as lapse time to the power −{spreading:g} ({references.AKI_AND_CHOUET})"
    )
    return (
        f"Coda Q was fitted to {records_used(canvas, CODA_Q.name)}, over {span(lengths_s)} s from lapse times of "
        f"{span(starts_s)} s, with {decay}."
    )


def _draw_coda_q(canvas: Canvas) -> Figure:
    figure, (by_distance, by_frequency, inside) = canvas.panels(3, "Coda Q")
    bands = canvas.measurements.bands
    distances_km = canvas.measurements.records["distance_km"]
    unit, per_km = length_unit(np.nanmax(distances_km))
    quartiles = []
    for band in bands:
        usable = band.usable(CODA_Q.name)
        qc_inv = band.columns["qc_inv"][usable]
        by_distance.semilogy(distances_km[usable] * per_km, qc_inv, label=band.label, **DOTS)
        quartiles.append(np.percentile(1 / qc_inv, [25, 50, 75]) if len(usable) else [np.nan] * 3)
        image = canvas.bands.get(band.label)
        shares = np.empty(0) if image is None else read_record(Coverage, image).record_share_inside
        inside.hist(shares[np.isfinite(shares)], np.linspace(0, 1.1, 34), histtype="step")
    frequencies_hz = np.array([band.centre_hz for band in bands])
    low, median, high = np.array(quartiles).T
    spans = [median - low, high - median]
    by_frequency.errorbar(frequencies_hz, median, spans, fmt="o", color=LINE, label="median and quartiles")
    q0, exponent = frequency_law(frequencies_hz, 1 / median)
    if np.isfinite(q0):
        curve_hz = np.linspace(frequencies_hz.min(), frequencies_hz.max())
        by_frequency.plot(curve_hz, q0 * curve_hz**exponent, color=ACCENT, label=f"${q0:.0f}\\,f^{{{exponent:.2f}}}$")
    by_distance.set(xlabel=f"Distance ({unit})", ylabel="1/Qc")
    by_frequency.set(xlabel="Frequency (Hz)", ylabel="Qc")
    inside.set(xlabel="Share of sensitivity inside the grid", ylabel="Records")
    by_distance.legend(fontsize=8, markerscale=3)
    by_frequency.legend(fontsize=8)
    return figure
