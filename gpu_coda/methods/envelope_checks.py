"""The warnings and the check figures of envelope tomography."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import read_record
from gpu_coda.inference.verdict import SIGNIFICANCE
from gpu_coda.measure.measure_settings import band_slug
from gpu_coda.methods.canvas import ACCENT, LINE, Canvas, Check, Figure, Topic, length_unit
from gpu_coda.methods.envelope_misfit import RESIDUALS_CAPTION, draw_residuals
from gpu_coda.methods.envelope_record_figures import FITS_CAPTION, draw_fits
from gpu_coda.methods.envelope_records import FieldFit, Sites, Speeds, StoredFit
from gpu_coda.methods.image import Result, quantity_view, values_of
from gpu_coda.methods.quantity import Quantity

if TYPE_CHECKING:
    from xarray import Dataset

_MUCH_MISSING = 0.5  # elastic waves in a known velocity model leave about 0.1
_MOST_NAMED_STATIONS = 40


def warnings_of(result: Result) -> Iterator[str]:
    fit = next(record for record in result.records if isinstance(record, StoredFit))
    if (course := fit.convergence) and not course.converged:
        yield (
            f"the fit stopped short. Monte Carlo noise is {course.monte_carlo_noise:.2f} of the uncertainty, and "
            f"the last step was {course.last_step:.2f}. A lower envelope.simulation_noise allows more particles."
        )
    if fit.physics and fit.physics.missing_rms > _MUCH_MISSING:
        yield (
            f"the envelopes change with distance and depth by {fit.physics.missing_rms:.2f} in ln energy more than "
            "transport explains, so the levels of g and b are uncertain. A better velocity model may help."
        )
    speeds = next((record for record in result.records if isinstance(record, Speeds)), None)
    if speeds and speeds.speed_p_value > SIGNIFICANCE:
        yield (
            "held-out events favour lateral structure, but it is not clearly that of g and b: changes of speed "
            "could explain it. A 3-D velocity model or more records may help."
        )
    left_out = np.isnan(fit.fitted_log_energy[np.isfinite(fit.observed_log_energy)]).mean()
    if left_out > 0.1:
        yield (
            f"too few particles reached {left_out:.0%} of the windows, which were left out; "
            "lower envelope.simulation_noise, or raise envelope.length_s."
        )


def envelope_checks(name: str, quantities: tuple[Quantity, ...], canvas: Canvas) -> Iterator[Check]:
    for label, image in canvas.bands.items():
        slug = band_slug(label)
        yield Check(f"{name}_fits_{slug}", FITS_CAPTION, partial(draw_fits, canvas, label, image), Topic.FIT, label)
        draw = partial(draw_residuals, canvas, label, image)
        yield Check(f"{name}_residuals_{slug}", RESIDUALS_CAPTION, draw, Topic.FIT, label)
        caption = "The three media that were fitted in turn, and what each station does to all of its records."
        yield Check(f"{name}_media_{slug}", caption, partial(_draw_media, canvas, quantities, label, image))
    if ringing := {label: image for label, image in canvas.bands.items() if _reverberates(image)}:
        caption = (
            "The mean time for which each station holds energy back. Strong scattering just under it has nearly the "
            "same effect, so a thin turbid cover shows here, and not in the image."
        )
        yield Check(f"{name}_reverberation", caption, partial(_draw_reverberation, canvas, ringing), Topic.SITES)


def _draw_media(canvas: Canvas, quantities: tuple[Quantity, ...], label: str, image: "Dataset") -> Figure:
    figure, panels = canvas.panels(4, f"Uniform, layered and 3-D fits, and the stations' terms, {label}")
    unit, per_km = length_unit(float(np.ptp(canvas.limits_km, axis=1).max()))
    depths = image["depth"].values * per_km
    for axes, quantity in zip(panels, quantities, strict=False):
        view = quantity_view(image, quantity.name)
        field = read_record(FieldFit, view)
        values = values_of(view).reshape(len(depths), -1)
        levels = np.isfinite(values).any(axis=1)
        low, middle, high = np.nanpercentile(values[levels], [5, 50, 95], axis=1)
        axes.fill_betweenx(depths[levels], low, high, color=ACCENT, alpha=0.2, linewidth=0)
        axes.semilogx(middle, depths[levels], color=ACCENT, label="3-D: median, 5 to 95%")
        axes.semilogx(field.layered_fit[levels], depths[levels], color=LINE, label="layered")
        axes.axvline(field.uniform_fit, color="grey", linestyle="--", label="uniform")
        axes.set(xlabel=quantity.label, ylabel=f"Depth ({unit})", ylim=canvas.limits_km[2, ::-1] * per_km)
        axes.set_xlim(
            min(axes.get_xlim()[0], field.uniform_fit / 2.5), max(axes.get_xlim()[1], field.uniform_fit * 2.5)
        )
        axes.locator_params(axis="x", subs=(1, 3))
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter="")
    panels[0].legend(fontsize=8)

    fit = read_record(StoredFit, image)
    used = np.flatnonzero(np.isfinite(fit.sites.station_gain))
    middles_s = (fit.window_edges_s[1:] + fit.window_edges_s[:-1]) / 2
    panels[2].plot(middles_s, fit.sites.station_curve[used].T, color=LINE, linewidth=0.8, alpha=0.6)
    panels[2].set(xlabel="Delay after S (s)", ylabel="Each station's own ln energy")
    used = used[np.argsort(fit.sites.station_gain[used])]
    panels[3].semilogx(fit.sites.station_gain[used], np.arange(len(used)), "o", color=LINE, markersize=3)
    panels[3].set(xlabel="Gain, in energy", yticks=[])
    panels[3].xaxis.set_minor_formatter("")
    if len(used) <= _MOST_NAMED_STATIONS:
        panels[3].set_yticks(np.arange(len(used)), fit.sites.station[used], fontsize=6, parse_math=False)
    return figure


def _reverberates(image: "Dataset") -> bool:
    sites = read_record(Sites, image)
    return sites.station_x_km is not None and np.nansum(sites.station_ringing) > 0


def _draw_reverberation(canvas: Canvas, images: Mapping[str, "Dataset"]) -> Figure:
    columns = min(len(images), 2)
    rows = -(-len(images) // columns)
    figure = canvas.figure(5.4 * columns, 6 * rows, "Reverberation under the stations")
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(len(images))]
    unit, per_km = length_unit(float(np.ptp(canvas.limits_km, axis=1).max()))
    bands = {label: read_record(Sites, image) for label, image in images.items()}
    # One scale for all the bands, on which next to none does not look like much.
    most_s = max(np.nanmax(one.station_ringing @ one.ringing_time_s) for one in bands.values())
    most_s = max(most_s, *(one.ringing_time_s[0] for one in bands.values()))
    for axes, (label, sites) in zip(panels, bands.items(), strict=True):
        delays_s = sites.station_ringing @ sites.ringing_time_s
        east, north = np.array([sites.station_x_km, sites.station_y_km]) * per_km
        dots = axes.scatter(east, north, 70, delays_s, cmap="YlOrBr", vmin=0, vmax=most_s, edgecolors=LINE)
        _name_stations(axes, sites.station, east, north)
        axes.margins(0.15, 0.06)
        canvas.outline(axes)
        axes.set(xlabel=f"East ({unit})", ylabel=f"North ({unit})", title=label, aspect="equal")
        figure.colorbar(dots, ax=axes, label="Mean delay (s)", shrink=0.8)
    return figure


def _name_stations(axes: Figure, names: Array, east: Array, north: Array) -> None:
    """But for those that would cover another's name."""
    room = np.nanmax([np.nanmax(one) - np.nanmin(one) for one in (east, north)]) * np.array([0.12, 0.03])
    named: list[Array] = []
    for name, place in zip(names, np.column_stack([east, north]), strict=True):
        if np.isfinite(place).all() and not any((np.abs(place - other) <= room).all() for other in named):
            named.append(place)
            axes.annotate(name, place, (6, 3), textcoords="offset points", fontsize=7, parse_math=False)
