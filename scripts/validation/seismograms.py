"""A survey's seismograms: each event has a random double couple and magnitude, and each station a gain."""

from dataclasses import dataclass

import numpy as np

from scripts.validation.greens import Greens
from scripts.validation.ground import Ground
from scripts.validation.solver import LEAD_S, SAMPLE_S

MAGNITUDES, LOG_GAIN_SCATTER = (1.0, 2.5), 0.4


def double_couples(count, random):
    """Of 1 N m, as rows of Mxx, Myy, Mzz, Mxy, Mxz and Myz, with every orientation equally likely."""
    normal, slip = np.linalg.qr(random.standard_normal((count, 3, 2)))[0].transpose(2, 0, 1)
    tensors = normal[:, :, None] * slip[:, None] + slip[:, :, None] * normal[:, None]
    return tensors[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]


def mean_over_mechanisms(strains):
    """The mean square velocity over all double couples of 1 N m: 2/5 of the deviatoric strain's square norm.

    Analytic signals give twice the mean square envelope.
    """
    normal, doubled_shear = strains[..., :3], strains[..., 3:]
    deviation = normal - normal.mean(-1, keepdims=True)
    return 0.4 * (np.abs(deviation) ** 2 + np.abs(doubled_shear) ** 2 / 2).sum(-1)


@dataclass(frozen=True)
class Seismograms:
    """`unit_nm_s` is (event, station, component, time), for 1 N m and no gain."""

    ground: Ground
    components: str
    events_km: np.ndarray
    stations_km: np.ndarray
    times_s: np.ndarray
    tensors: np.ndarray
    magnitudes: np.ndarray
    gains: np.ndarray
    unit_nm_s: np.ndarray

    @property
    def velocities_nm_s(self):
        """Corner frequencies are far above the band."""
        moments_n_m = 10 ** (1.5 * self.magnitudes + 9.1)
        return self.unit_nm_s * np.outer(moments_n_m, self.gains)[..., None, None]

    @classmethod
    def of(cls, greens, components="Z", events=None, seed=0):
        """At the stations that have all the `components`. More `events` than the file's own take its other points."""
        if not components or not set(components) <= set(greens.components):
            raise ValueError(f"The components must be among {greens.components}.")
        events_km = greens.points_km[: events or greens.events]
        strains = greens.strains[:, [greens.components.index(name) for name in components], :, : len(events_km)]
        complete = np.isfinite(strains).all(axis=(1, 2, 3, 4))
        for_tensors, for_magnitudes, for_gains = np.random.default_rng([greens.ground.seed, seed]).spawn(3)
        tensors = double_couples(len(events_km), for_tensors)
        log_gains = for_gains.normal(0, LOG_GAIN_SCATTER, len(complete))[complete]
        return cls(
            greens.ground,
            components,
            events_km,
            greens.stations_km[complete],
            greens.times_s,
            tensors,
            for_magnitudes.uniform(*MAGNITUDES, len(events_km)).round(2),
            np.exp(log_gains - log_gains.mean()),
            np.einsum("sctem,em->esct", strains[complete], tensors),
        )

    @classmethod
    def load(cls, path, components="Z", events=None, seed=0):
        """From Green's functions, or from vertical seismograms that were stored as `counts` and a `scale` in m/s."""
        with np.load(path) as file:
            if "counts" not in file:
                return cls.of(Greens.load(path), components, events, seed)
            if components != "Z" or seed:
                raise ValueError(f"{path} has vertical motion alone, from sources that are already chosen.")
            unit_nm_s = (file["counts"] * file["scale"] * 1e9)[:events, :, None]
            times_s = np.arange(unit_nm_s.shape[-1]) * SAMPLE_S - LEAD_S
            events_km, tensors, magnitudes = (file[name][:events] for name in ("events_km", "tensors", "mw"))
            ground, stations_km, gains = Ground.from_json(file["medium"].item()), file["stations_km"], file["gains"]
        return cls(ground, components, events_km, stations_km, times_s, tensors, magnitudes, gains, unit_nm_s)
