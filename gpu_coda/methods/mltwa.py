"""Multiple lapse time window analysis (Fehler and others, 1992): mean scattering and absorption.

The energies of three windows after S, over that of the late coda, are fitted with Paasschens' model.
The search runs over the scattering coefficient g and the absorption b, since the model is a product of a
function of each. Albedo is g / (g + b/v), and the inverse extinction length is g + b/v.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import curve, number
from gpu_coda.methods.canvas import ACCENT, DOTS, LINE, Canvas, Figure, length_unit
from gpu_coda.physics.coda_models import log_paasschens
from gpu_coda.physics.time_spent import coda_nodes

CONFIDENCE = 0.95

_MOST_RECORDS = 600
_SIDE = 33
_TIME_NODES = np.polynomial.legendre.leggauss(8)
_PLANE = ("mltwa_scattering", "mltwa_absorption")
_RATIOS = ("mltwa_record", "mltwa_window")
_LOW = "low end of its confidence region"
_HIGH = "high end of its confidence region"


@dataclass(frozen=True)
class MeanMedium:
    albedo: float = number("scattering over scattering and absorption together")
    inverse_extinction_per_km: float = number("scattering and absorption together", "km-1")


@dataclass(frozen=True)
class Mltwa(MeanMedium):
    """The best values, the limits of their confidence region, and the curves that show them."""

    albedo_low: float = number(_LOW)
    albedo_high: float = number(_HIGH)
    inverse_extinction_per_km_low: float = number(_LOW, "km-1")
    inverse_extinction_per_km_high: float = number(_HIGH, "km-1")
    scattering_per_km: float = number("scattering coefficient", "km-1")
    scattering_per_km_low: float = number(_LOW, "km-1")
    scattering_per_km_high: float = number(_HIGH, "km-1")
    absorption_per_s: float = number("absorption", "s-1")
    absorption_per_s_low: float = number(_LOW, "s-1")
    absorption_per_s_high: float = number(_HIGH, "s-1")
    mltwa_open_ended: bool = number("1 if the confidence region reaches the edge of the search")
    mltwa_threshold: float = number("misfit over its least at the edge of the confidence region")
    mltwa_misfit: Array = curve(_PLANE, "misfit over its least")
    mltwa_albedo: Array = curve(_PLANE, "albedo that was tried")
    mltwa_extinction: Array = curve(_PLANE, "inverse extinction length that was tried", "km-1")
    mltwa_distance_km: Array = curve(_RATIOS[0], "hypocentral distance", "km")
    mltwa_observed: Array = curve(_RATIOS, "log10 of energy over the late coda's")
    mltwa_predicted: Array = curve(_RATIOS, "the same in the best medium")


@dataclass(frozen=True)
class Windows:
    """For each record. Times are (records, 4): three windows, then the late coda."""

    distances_km: Array
    s_travel_s: Array
    from_s: Array
    to_s: Array
    log_ratios: Array
    """(records, 3): log10 of mean energy over the late coda's."""

    @property
    def speed_km_s(self) -> float:
        return float(np.median(self.distances_km / self.s_travel_s))

    def select(self, records: Array) -> Self:
        return type(self)(**{name: values[records] for name, values in vars(self).items()})

    def predicted(self, scattering_per_km: Array, absorption_per_s: Array) -> Array:
        """(records, 3, g, b)."""
        speed_km_s = self.speed_km_s
        distances_km = np.maximum(self.distances_km, 1e-6)
        # Windows count from S, so that a wrong speed or origin does not move the direct wave out of the first.
        front_s = (distances_km / speed_km_s)[:, None]
        shift_s = front_s - self.s_travel_s[:, None]
        from_s = self.from_s + shift_s
        to_s = self.to_s + shift_s
        times_s, weights_s = coda_nodes(np.broadcast_to(front_s, from_s.shape), from_s, to_s, *_TIME_NODES)
        scattering = scattering_per_km[:, None]
        coda = log_paasschens(distances_km[:, None, None, None], times_s[:, :, None], speed_km_s, scattering)
        direct = -scattering_per_km * distances_km[:, None] - np.log(4 * np.pi * distances_km**2 * speed_km_s)[:, None]
        level = np.maximum(coda.max(axis=(1, 3)), direct)  # taken out, so that nothing underflows
        absorbed = np.exp(-np.minimum((times_s - front_s[..., None])[..., None] * absorption_per_s, 600))
        energy = (np.exp(coda - level[:, None, :, None]) * weights_s[:, :, None]) @ absorbed
        energy[:, 0] += np.exp(direct - level)[..., None]
        means = np.log10(np.maximum(energy / (self.to_s - self.from_s)[..., None, None], 1e-300))
        return means[:, :3] - means[:, 3:]

    def misfits(self, scattering_per_km: Array, absorption_per_s: Array) -> Array:
        """(g, b): the sum of squares."""
        errors = self.predicted(scattering_per_km, absorption_per_s) - self.log_ratios[..., None, None]
        return (errors**2).sum(axis=(0, 1))


def analyse(windows: Windows) -> Mltwa:
    """Search for the uniform medium that fits the ratios best.

    Parameters
    ----------
    windows
        The measured ratios. Of more than 600 records, a random 600 are used.

    Returns
    -------
    Mltwa
        The best medium and its 95% confidence region.
    """
    from scipy.special import fdtri

    chosen = np.sort(np.random.default_rng(0).permutation(len(windows.distances_km))[:_MOST_RECORDS])
    windows = windows.select(chosen)
    speed_km_s = windows.speed_km_s
    lapse_s = float(np.median(windows.to_s))
    widest = np.array([[1e-2, 1e3], [1e-2, 30]]) / [[speed_km_s * lapse_s], [lapse_s]]
    # Fisher's test. A record's three ratios share their errors, so it counts as one observation.
    freedom = max(len(chosen) - 2, 1)
    threshold = 1 + 2 / freedom * fdtri(2, freedom, CONFIDENCE)

    scattering_limits, absorption_limits = widest
    for _ in range(3):  # each time closer round the confidence region
        scattering_axis = np.geomspace(scattering_limits[0], scattering_limits[1], _SIDE)
        absorption_axis = np.geomspace(absorption_limits[0], absorption_limits[1], _SIDE)
        misfits = np.maximum(windows.misfits(scattering_axis, absorption_axis), 1e-12)
        rows, columns = np.nonzero(misfits <= (2 * threshold - 1) * misfits.min())
        scattering_limits = _around(scattering_axis, rows)
        absorption_limits = _around(absorption_axis, columns)

    scattering, absorption = np.meshgrid(scattering_axis, absorption_axis, indexing="ij")
    extinction = scattering + absorption / speed_km_s
    albedo = scattering / extinction
    best = np.unravel_index(misfits.argmin(), misfits.shape)
    region = misfits <= threshold * misfits.min()
    reached = [(values[region].min(), values[region].max()) for values in (scattering, absorption)]
    return Mltwa(
        albedo=albedo[best],
        albedo_low=albedo[region].min(),
        albedo_high=albedo[region].max(),
        inverse_extinction_per_km=extinction[best],
        inverse_extinction_per_km_low=extinction[region].min(),
        inverse_extinction_per_km_high=extinction[region].max(),
        scattering_per_km=scattering[best],
        scattering_per_km_low=scattering[region].min(),
        scattering_per_km_high=scattering[region].max(),
        absorption_per_s=absorption[best],
        absorption_per_s_low=absorption[region].min(),
        absorption_per_s_high=absorption[region].max(),
        mltwa_open_ended=bool(np.isclose(reached, widest, rtol=1e-6, atol=0).any()),
        mltwa_threshold=threshold,
        mltwa_misfit=misfits / misfits.min(),
        mltwa_albedo=albedo,
        mltwa_extinction=extinction,
        mltwa_distance_km=windows.distances_km,
        mltwa_observed=windows.log_ratios,
        mltwa_predicted=windows.predicted(scattering[best][None], absorption[best][None])[..., 0, 0],
    )


def _around(axis: Array, found: Array) -> Array:
    """The values of an axis two steps beyond some of its places."""
    return axis[[max(found.min() - 2, 0), min(found.max() + 2, _SIDE - 1)]]


def draw_mltwa(canvas: Canvas, found: Mltwa, title: str) -> Figure:
    """The ratios against distance, and the misfit round the best medium."""
    figure = canvas.figure(10, 4, title)
    energies, plane = figure.subplots(1, 2)
    unit, per_km = length_unit(float(np.nanmax(found.mltwa_distance_km)))
    distances = found.mltwa_distance_km * per_km
    for window, colour in enumerate((ACCENT, "#2a9d8f", LINE)):
        energies.plot(distances, found.mltwa_observed[:, window], color=colour, label=f"window {window + 1}", **DOTS)
        energies.plot(distances, found.mltwa_predicted[:, window], "_", color="black", markersize=3)
    energies.set(xlabel=f"Distance ({unit})", ylabel="log₁₀ energy over the late coda's")
    energies.set_title("Observed, and fitted (black)")
    energies.legend(fontsize=8, markerscale=3)
    surface = found.mltwa_albedo, found.mltwa_extinction, found.mltwa_misfit
    figure.colorbar(plane.contourf(*surface, 12, cmap="Greys"), label="Misfit over its least")
    plane.contour(*surface, [found.mltwa_threshold], colors=ACCENT)
    plane.plot(found.albedo, found.inverse_extinction_per_km, "+", color=ACCENT)
    plane.set(xlabel="Albedo", ylabel="Inverse extinction length (1/km)", title="Best fit and 95% region")
    return figure
