"""The figures of envelope tomography against frequency: Q, the sites and the sources."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.methods.canvas import ACCENT, LINE, Canvas, Check, Figure, Topic, length_unit
from gpu_coda.methods.envelope_quality import KINDS, Quality, quality_of
from gpu_coda.methods.envelope_sites import Amplification, by_band, has_spectra
from gpu_coda.methods.envelope_sources import Magnitudes, has_magnitudes
from gpu_coda.physics.source_spectra import spectral_shape

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_SITES, _SITE_COLUMNS = 48, 8
_MOST_SPECTRA = 12


def spectra_checks(name: str, canvas: Canvas) -> Iterator[Check]:
    bands = list(canvas.bands.values())
    settings = canvas.settings.get("spectra")
    if settings is None or not has_spectra(bands):
        return
    if len(bands) > 1:
        caption = (
            "Q(f), with one standard deviation, and power laws. The uniform medium is Qopen's kind, and its errors are "
            "only those of sampling. The others are the image's means at two depths."
        )
        yield Check(f"{name}_q", caption, partial(_draw_quality, canvas, bands), Topic.QUALITY)
    caption = (
        "Site amplification over the reference, with two standard deviations. Grey lines are the other stations. "
        "Of very many, those are shown that are least like the reference."
    )
    yield Check(f"{name}_sites", caption, partial(_draw_sites, canvas, bands, settings.reference_stations), Topic.SITES)
    if has_magnitudes(canvas.measurements, settings):
        caption = (
            "Source spectra of events at even steps of magnitude, with their fits and corners, and the moment "
            "magnitudes. Bars are one standard deviation."
        )
        magnitudes = Magnitudes(bands, canvas.measurements, settings)
        yield Check(f"{name}_sources", caption, partial(_draw_sources, canvas, magnitudes), Topic.SOURCES)


def _bars(values: Array, log_errors: Array) -> Array:
    return np.abs(values * np.expm1([-log_errors, log_errors]))


def _frequency_axis(axes: Figure, frequencies_hz: Array) -> None:
    axes.set(xscale="log", yscale="log", xlim=(frequencies_hz.min() / 1.5, frequencies_hz.max() * 1.5))
    axes.set_xticks(frequencies_hz, [f"{frequency_hz:.3g}" for frequency_hz in frequencies_hz])
    axes.set_xticks([], minor=True)


def _plain_numbers(axes: Figure) -> None:
    """Up a logarithmic axis."""
    low, high = axes.get_ylim()
    axes.locator_params(axis="y", subs=(1, 2, 5) if high < 300 * low else (1,))
    axes.yaxis.set(major_formatter="{x:g}", minor_formatter="")


def _draw_quality(canvas: Canvas, bands: Sequence["Dataset"]) -> Figure:
    figure = canvas.figure(9, 5.2, "Q against frequency")
    panels = figure.subplots(1, 2)
    frequencies_hz = by_band(bands, "band")
    unit, per_km = length_unit(float(np.ptp(canvas.limits_km, axis=1).max()))
    for axes, kind, label in zip(panels, KINDS, ("Qs, of scattering", "Qi, of absorption"), strict=True):
        uniform, layers = (quality_of(bands, kind, scale) for scale in ("uniform", "layer"))
        levels = np.flatnonzero(np.isfinite(layers.law.q0))
        curves: list[tuple[str, Quality, tuple[int, ...]]] = [("uniform", uniform, ())]
        for level in np.unique(levels[[0, len(levels) // 2]]) if len(levels) else ():
            curves.append((f"{float(bands[0]['depth'][level]) * per_km:.3g} {unit} deep", layers, (level,)))
        for number, (name, (values, log_errors, law), place) in enumerate(curves):
            q0, _, exponent, exponent_error = (part[place] for part in law)
            colour, bars = ("grey", ACCENT, LINE)[number], _bars(values[place], log_errors[place])
            text = f"{name}: ${q0:.0f} \\, f^{{{exponent:.2f} \\pm {exponent_error:.2f}}}$"
            axes.errorbar(frequencies_hz * 1.04**number, values[place], bars, fmt="o", color=colour, label=text)
            axes.plot(frequencies_hz, q0 * frequencies_hz**exponent, color=colour, linewidth=1)
        _frequency_axis(axes, frequencies_hz)
        axes.set(xlabel="Frequency (Hz)", ylabel=label)
        _plain_numbers(axes)
        axes.legend(fontsize=9, loc="upper center", bbox_to_anchor=(0.5, -0.15), frameon=False)
    return figure


def _draw_sites(canvas: Canvas, bands: Sequence["Dataset"], reference_stations: Sequence[str]) -> Figure:
    sites = Amplification.of(bands, reference_stations)
    frequencies_hz = by_band(bands, "band")
    shown = np.sort(np.argsort(-np.nanmax(np.abs(np.log(sites.factors)), axis=1))[:_MOST_SITES])
    rows = -(-len(shown) // _SITE_COLUMNS)
    figure = canvas.figure(12.5, 1.4 + 1.5 * rows, "Site amplification")
    panels = np.ravel(figure.subplots(rows, -(-len(shown) // rows), sharex=True, sharey=True))
    for axes, station in zip(panels, shown, strict=False):
        factors = sites.factors[station]
        axes.plot(frequencies_hz, sites.factors[shown].T, color="gainsboro", linewidth=0.6)
        axes.axhline(1, color="grey", linewidth=0.8)
        named = bool(reference_stations and sites.reference.weights[station] > 0)
        bars = _bars(factors, 2 * sites.log_errors[station])
        axes.errorbar(frequencies_hz, factors, bars, fmt="o-", color=ACCENT if named else LINE, markersize=3)
        axes.set_title(sites.stations[station] + named * " (reference)", fontsize=9, parse_math=False)
        axes.tick_params(labelsize=8)
    for axes in panels[len(shown) :]:
        axes.set_visible(False)
    _frequency_axis(panels[0], frequencies_hz)
    _plain_numbers(panels[0])
    figure.supxlabel("Frequency (Hz)", fontsize=10)
    figure.supylabel("Factor on amplitude", fontsize=10)
    return figure


def _draw_sources(canvas: Canvas, magnitudes: Magnitudes) -> Figure:
    figure, (of_spectra, of_magnitudes, of_corners) = canvas.panels(3, "Sources")
    sources, mw = magnitudes.sources, magnitudes.mw
    shape = magnitudes.settings.fall_off, sources.population.sharpness
    centres_hz = magnitudes.bands_hz.mean(axis=1)
    frequencies_hz = np.geomspace(magnitudes.bands_hz.min(), magnitudes.bands_hz.max(), 100)
    for event in np.unique(np.abs(mw[:, None] - np.linspace(mw.min(), mw.max(), _MOST_SPECTRA)).argmin(axis=0)):
        moment_n_m, corner_hz = np.exp(sources.means[event, :2])
        # A band's mean is drawn as far from the curve as it is from the curve's own mean.
        misfits = np.exp(magnitudes.log_rates[event] - magnitudes.bands.log_shapes(corner_hz[None], shape[1])[0])
        points_n_m = misfits * spectral_shape(centres_hz, corner_hz, *shape)
        of_spectra.plot(frequencies_hz, moment_n_m * spectral_shape(frequencies_hz, corner_hz, *shape), color="grey")
        bars = _bars(points_n_m, magnitudes.log_rate_errors[event])
        of_spectra.errorbar(centres_hz, points_n_m, bars, fmt="o", color=LINE, markersize=3)
        of_spectra.plot(
            magnitudes.corners_hz[event, 0], moment_n_m / 2 ** (1 / shape[1]), "v", color=ACCENT, markersize=5
        )
    _frequency_axis(of_spectra, centres_hz)
    of_spectra.set(
        xlabel="Frequency (Hz)", ylabel="Moment spectrum (N m)", title="Fall-off {:g}, sharpness {:.1f}".format(*shape)
    )

    listed = np.array([event.magnitude for event in magnitudes.listed])
    if np.isfinite(listed).any():
        of_magnitudes.errorbar(listed, mw, magnitudes.mw_errors, fmt="o", color=LINE, markersize=3, elinewidth=0.6)
        of_magnitudes.axline((mw.mean(), mw.mean()), slope=1, color="grey", linestyle="--")
        of_magnitudes.set(xlabel="Magnitude in the catalogue", ylabel="Mw")
    else:
        of_magnitudes.hist(mw, color=LINE)
        of_magnitudes.set(xlabel="Mw (the catalogue has no magnitudes)", ylabel="Events")

    corners_hz = magnitudes.corners_hz.T
    bars = _bars(corners_hz[0], magnitudes.log_errors[:, 1])
    of_corners.errorbar(mw, corners_hz[0], bars, fmt="o", color=LINE, markersize=3, elinewidth=0.6)
    for bounds_hz, marker, label in zip(corners_hz[1:], "^v", ("lower bound", "upper bound"), strict=True):
        of_corners.plot(mw, bounds_hz, marker, color=ACCENT, markersize=4, label=label)
    of_corners.axhspan(
        magnitudes.bands_hz.min(), magnitudes.bands_hz.max(), color="whitesmoke", zorder=0, label="bands"
    )
    of_corners.set(xlabel="Mw", ylabel="Corner frequency (Hz)", yscale="log")
    _plain_numbers(of_corners)
    of_corners.legend(fontsize=8)
    return figure
