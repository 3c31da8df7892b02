"""Multiple lapse time window analysis (Fehler and others, 1992): mean scattering and absorption.

The energies of three windows after S, over that of the late coda, are fitted with Paasschens' model.
The search runs over the scattering coefficient g and the absorption b, since the model is a product of a
function of each. Albedo is g / (g + b/v), and the inverse extinction length is g + b/v.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.physics.coda_models import log_paasschens
from gpu_coda.physics.time_spent import coda_nodes

CONFIDENCE = 0.95

_MOST_RECORDS = 600
_SIDE = 33
_TIME_NODES = np.polynomial.legendre.leggauss(8)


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

    def predicted(self, scattering_per_km: Array, absorption_per_s: Array) -> Array:
        """(records, 3, g, b)."""
        speed_km_s, distances_km = self.speed_km_s, np.maximum(self.distances_km, 1e-6)
        # Windows count from S, so that a wrong speed or origin does not move the direct wave out of the first.
        front_s = (distances_km / speed_km_s)[:, None]
        shift_s = front_s - self.s_travel_s[:, None]
        times_s, weights_s = coda_nodes(
            front_s + 0 * self.from_s, self.from_s + shift_s, self.to_s + shift_s, *_TIME_NODES
        )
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
        return ((self.predicted(scattering_per_km, absorption_per_s) - self.log_ratios[..., None, None]) ** 2).sum(
            axis=(0, 1)
        )


def analyse(windows: Windows) -> dict[str, Any]:
    """The best values, the limits of their confidence region, and the curves that show them."""
    from scipy.special import fdtri

    chosen = np.sort(np.random.default_rng(0).permutation(len(windows.distances_km))[:_MOST_RECORDS])
    windows = Windows(*(values[chosen] for values in vars(windows).values()))
    speed_km_s, lapse_s = windows.speed_km_s, float(np.median(windows.to_s))
    widest = np.array([[1e-2, 1e3], [1e-2, 30]]) / [[speed_km_s * lapse_s], [lapse_s]]
    # Fisher's test. A record's three ratios share their errors, so it counts as one observation.
    freedom = max(len(chosen) - 2, 1)
    threshold = 1 + 2 / freedom * fdtri(2, freedom, CONFIDENCE)

    limits = widest
    for _ in range(3):  # each time closer round the confidence region
        axes = [np.geomspace(low, high, _SIDE) for low, high in limits]
        misfits = np.maximum(windows.misfits(*axes), 1e-12)
        inside = np.nonzero(misfits <= (2 * threshold - 1) * misfits.min())
        limits = np.array(
            [
                axis[[max(found.min() - 2, 0), min(found.max() + 2, _SIDE - 1)]]
                for axis, found in zip(axes, inside, strict=True)
            ]
        )

    scattering, absorption = np.meshgrid(*axes, indexing="ij")
    extinction = scattering + absorption / speed_km_s
    maps = {
        "albedo": scattering / extinction,
        "inverse_extinction_per_km": extinction,
        "scattering_per_km": scattering,
        "absorption_per_s": absorption,
    }
    best, region = np.unravel_index(misfits.argmin(), misfits.shape), misfits <= threshold * misfits.min()
    results: dict[str, Any] = {}
    for name, values in maps.items():
        results |= {name: values[best], f"{name}_low": values[region].min(), f"{name}_high": values[region].max()}
    reached = [
        [results[f"{name}_{end}"] for end in ("low", "high")] for name in ("scattering_per_km", "absorption_per_s")
    ]
    predicted = windows.predicted(scattering[best][None], absorption[best][None])[..., 0, 0]
    plane, rows = ("mltwa_scattering", "mltwa_absorption"), ("mltwa_record", "mltwa_window")
    return results | {
        "mltwa_open_ended": float(np.isclose(reached, widest, rtol=1e-6, atol=0).any()),
        "mltwa_threshold": threshold,
        "mltwa_misfit": (plane, misfits / misfits.min()),
        "mltwa_albedo": (plane, maps["albedo"]),
        "mltwa_extinction": (plane, extinction),
        "mltwa_distance_km": (rows[0], windows.distances_km),
        "mltwa_observed": (rows, windows.log_ratios),
        "mltwa_predicted": (rows, predicted),
    }
