"""Seismograms from point scatterers.

Each scatterer sends one echo, with amplitude ± √(g α V) / (4π r1 r2) for the volume V that it stands for,
and the echoes add as waves. This shares nothing with the inversion's operator but the travel times.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.earth.bodies import relative_value
from gpu_coda.earth.reach import reach_grid
from gpu_coda.earth.velocity import Velocity
from gpu_coda.formats.channel import Segment
from gpu_coda.synthetic.synth_settings import SynthSettings

_COLLISIONS = 1.3  # g v t over a coda. It sets the coda's level against the direct waves, and nothing else
_LEG_POINTS = 16
_FINE = 4  # echoes are placed on this many points for each sample


class Simulation:
    """One random medium, heard along any number of paths. Records are given by their number."""

    def __init__(
        self,
        sources_km: Array,
        stations_km: Array,
        velocity: Velocity,
        surface_km: Callable[[Array, Array], Array],
        settings: SynthSettings,
    ) -> None:
        self.settings = settings
        self.p_travel_s = velocity.p_wave.times_s(sources_km, stations_km)
        self.s_travel_s = velocity.s_wave.times_s(sources_km, stations_km)
        self._end_s = 1.5 * self.s_travel_s + settings.coda_s
        self._sites_km, sites = np.unique(np.r_[sources_km, stations_km], axis=0, return_inverse=True)
        self._sites = sites.reshape(2, -1).T
        top_km = surface_km(*self._sites_km[:, :2].T).min()
        reach = reach_grid(self._sites_km, velocity.s_wave, self._end_s.max(), top_km, levels=96)
        self._table = velocity.s_wave.table(self._sites_km, reach, settings.coda_s / 40)
        self._scattering_per_km = _COLLISIONS / (velocity.s_wave.speed_km_s(self._sites_km).mean() * settings.coda_s)
        self._scatter(reach.limits_km, surface_km)
        self._leg = lru_cache(maxsize=128)(self._trace_leg)

    def _scatter(self, limits_km: Array, surface_km: Callable[[Array, Array], Array]) -> None:
        """Scatterers thin out away from the network, as the shells grow, so each shell holds many."""
        random, count = np.random.default_rng(self.settings.seed), 2 * self.settings.scatterers
        centre_km = self._sites_km[self._sites].mean(axis=(0, 1))
        outer_km = np.linalg.norm(np.abs(limits_km - centre_km[:, None]).max(axis=1)[[0, 2]])
        inner_km = max(np.linalg.norm(self._sites_km[self._sites] - centre_km, axis=-1).mean(), outer_km / 20)
        radii_km = np.linspace(0, outer_km, 2000)
        density = 1 / (1 + (radii_km / inner_km) ** 2) ** 1.5
        enclosed = np.cumsum(4 * np.pi * radii_km**2 * density) * radii_km[1]
        distances_km = np.interp(random.random(count) * enclosed[-1], enclosed, radii_km)
        directions = random.normal(size=(count, 3))
        points_km = centre_km + directions * (distances_km / np.linalg.norm(directions, axis=1))[:, None]
        volumes_km3 = enclosed[-1] / (count * np.interp(distances_km, radii_km, density))
        strengths = np.sqrt(self._scattering_per_km * relative_value(self.settings.bodies, points_km) * volumes_km3)
        ground = points_km[:, 2] >= surface_km(points_km[:, 0], points_km[:, 1])
        self._points_km = points_km[ground]
        self._strengths = (strengths * random.choice([-1, 1], count))[ground].astype(np.float32)
        self._nearest_km = np.cbrt(volumes_km3[ground]) / 2

    def _trace_leg(self, site: int) -> tuple[Array, Array]:
        """Travel times and spreading from a site to every scatterer."""
        offsets_km = self._points_km - self._sites_km[site]
        lengths_km = np.sqrt(np.einsum("ij,ij->i", offsets_km, offsets_km))
        times_s = lengths_km * self._table.at(np.array(site), self._points_km)
        spreading = 1 / (np.sqrt(4 * np.pi) * np.maximum(lengths_km, self._nearest_km))
        spreading *= self._extra_absorption(self._sites_km[site], offsets_km, times_s)
        return times_s.astype(np.float32), spreading.astype(np.float32)

    def _extra_absorption(self, site_km: Array, offsets_km: Array, times_s: Array) -> Array | float:
        """What the bodies do to the amplitude along straight legs."""
        bodies = [body for body in self.settings.bodies if body.absorption != 1]
        if not bodies:
            return 1.0
        points_km = site_km + offsets_km * ((np.arange(_LEG_POINTS) + 0.5) / _LEG_POINTS)[:, None, None]
        excess = relative_value(bodies, points_km, "absorption").mean(axis=0) - 1
        return np.exp(-self.settings.absorption_per_s * times_s * excess / 2)

    def seismogram(self, record: int) -> Segment:
        """With time counted from the origin."""
        from scipy.signal import resample_poly

        settings, (source, station) = self.settings, self._sites[record]
        (first_s, first), (second_s, second) = self._leg(source), self._leg(station)
        start_s = -np.ceil(settings.coda_s / 2 * settings.rate_hz) / settings.rate_hz
        count = int((self._end_s[record] - start_s) * settings.rate_hz)
        distance_km = max(np.linalg.norm(self._sites_km[source] - self._sites_km[station]), self._nearest_km.min())
        direct = np.array([0.2, 1.0]) / (np.sqrt(4 * np.pi) * distance_km)
        travel_s = np.array([self.p_travel_s[record], self.s_travel_s[record]])
        direct *= self._extra_absorption(
            self._sites_km[source], self._sites_km[[station]] - self._sites_km[source], travel_s
        )
        times_s = np.r_[first_s + second_s, travel_s]
        amplitudes = np.r_[self._strengths * first * second, direct]
        slots = np.rint((times_s - start_s) * (settings.rate_hz * _FINE)).astype(np.intp)
        echoes = np.bincount(slots, amplitudes, count * _FINE)[: count * _FINE]
        lapse_s = start_s + np.arange(count) / settings.rate_hz
        samples = resample_poly(echoes, 1, _FINE) * np.exp(-settings.absorption_per_s * np.maximum(lapse_s, 0) / 2)
        # Noise is relative to the record's own last coda, so that one setting suits any scale.
        level = settings.noise * samples[lapse_s > lapse_s[-1] - settings.coda_s / 10].std()
        samples += level * np.random.default_rng([settings.seed, record]).normal(size=count)
        return Segment(start_s, settings.rate_hz, samples)
