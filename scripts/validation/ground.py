"""A random Poisson solid in a box whose sides and floor absorb. Places are km east, north and down."""

import json
from dataclasses import asdict, dataclass, fields
from functools import cached_property

import numpy as np
from scipy import fft

VS_KM_S, DENSITY_KG_M3 = 3.0, 2700.0
BIRCH = 0.8  # the relative change of density, over that of the speeds
LOG_SPEED_LIMITS = -0.36, 0.26
SPONGE_KM, SPONGE_PER_S = 3.6, 14.0
LAYER_EDGE_KM = 0.1

# The random field is drawn on this periodic lattice, and has no finer detail. So every grid sees the same ground.
LATTICE_KM, LATTICE_SHAPE, LATTICE_CORNER_KM = 0.2, (96, 208, 208), (-0.7, -20.8, -20.8)


def exponential_spectrum_km3(wavenumber_per_km, length_km):
    return 8 * np.pi * length_km**3 / (1 + (length_km * wavenumber_per_km) ** 2) ** 2


def body_factor(bodies, x_km, y_km, depth_km):
    """Bodies are Gaussian: rows of x, y, depth and sigma in km, and the peak over the background."""
    factor = np.ones(np.broadcast(x_km, y_km, depth_km).shape, np.result_type(x_km, y_km, depth_km, np.float32))
    for x, y, depth, sigma, peak in bodies:
        factor += (peak - 1) * np.exp(-((x_km - x) ** 2 + (y_km - y) ** 2 + (depth_km - depth) ** 2) / (2 * sigma**2))
    return factor


def _resampling(count, corner_km, places_km):
    """The matrix that takes one axis of the lattice to `places_km`, by Fourier's series."""
    phases = np.exp(2j * np.pi * np.outer(places_km - corner_km, fft.fftfreq(count, LATTICE_KM)))
    return (fft.fft(phases).real / count).astype("f4")


@dataclass(frozen=True)
class Ground:
    """`fluctuation` and `length_km` are those of ln speed, whose correlation is exponential. `absorption_per_s` is of
    energy. `scatterers` multiply the fluctuation's square, and `absorbers` the absorption. `box_km` is how far the
    sponge reaches to the east and west, to the north and south, and down."""

    seed: int = 0
    fluctuation: float = 0.0
    length_km: float = 0.25
    absorption_per_s: float = 0.0
    scatterers: tuple = ()
    absorbers: tuple = ()
    layer_km: float = 0.0
    layer_vs_km_s: float = VS_KM_S
    box_km: tuple = (20.6, 19.0, 17.5)

    def to_json(self):
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text):
        values = json.loads(text)
        return cls(**{field.name: values[field.name] for field in fields(cls) if field.name in values})

    def mean_vs_km_s(self, depth_km):
        inside = (1 - np.tanh((depth_km - self.layer_km) / LAYER_EDGE_KM)) / 2
        return VS_KM_S + (self.layer_vs_km_s - VS_KM_S) * inside

    def intrinsic_per_s(self, x_km, y_km, depth_km):
        return self.absorption_per_s * body_factor(self.absorbers, x_km, y_km, depth_km)

    def sponge_per_s(self, x_km, y_km, depth_km):
        places = zip((x_km, y_km, depth_km), self.box_km, strict=True)
        return SPONGE_PER_S * sum(np.maximum(1 + (abs(place) - edge) / SPONGE_KM, 0) ** 2 for place, edge in places)

    def vs_and_density(self, x_km, y_km, depth_km):
        """On the grid of these three axes, as (depth, y, x): km/s, and the density over DENSITY_KG_M3."""
        z, y, x = (axis.astype("f4") for axis in np.ix_(depth_km, y_km, x_km))
        change = np.zeros((z.size, y.size, x.size), "f4")
        if self.fluctuation:
            down, north, east = map(_resampling, LATTICE_SHAPE, LATTICE_CORNER_KM, (depth_km, y_km, x_km))
            unit = north @ np.tensordot(down, self._lattice, 1) @ east.T
            change = (self.fluctuation * np.sqrt(body_factor(self.scatterers, x, y, z)) * unit).clip(*LOG_SPEED_LIMITS)
        vs_km_s = self.mean_vs_km_s(z) * np.exp(change)
        return vs_km_s, (vs_km_s / VS_KM_S) ** BIRCH

    @cached_property
    def _lattice(self):
        noise = fft.rfftn(np.random.default_rng(self.seed).standard_normal(LATTICE_SHAPE, "f4"))
        frequencies = zip((fft.fftfreq, fft.fftfreq, fft.rfftfreq), LATTICE_SHAPE, strict=True)
        axes = np.ix_(*(2 * np.pi * of(count, LATTICE_KM) for of, count in frequencies))
        noise *= np.sqrt(exponential_spectrum_km3(np.sqrt(sum(k**2 for k in axes)), self.length_km) / LATTICE_KM**3)
        return fft.irfftn(noise, LATTICE_SHAPE)
