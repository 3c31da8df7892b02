"""Seismograms from point scatterers.

Each scatterer sends one echo, with amplitude ± √(g α V) / (4π r1 r2) for the volume V that it stands for,
and the echoes add as waves. This shares nothing with the inversion's operator but the travel times.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.earth.bodies import relative_value
from gpu_coda.earth.reach import reach_grid
from gpu_coda.earth.velocity import Velocity
from gpu_coda.formats.channel import Segment
from gpu_coda.synthetic.synth_settings import SynthSettings
from gpu_coda.synthetic.traces import end_s, sample_times_s, with_noise

_COLLISIONS = 1.3  # g v t over a coda. It sets the coda's level against the direct waves, and nothing else
_LEG_POINTS = 16
_FINE = 4  # echoes are placed on this many points for each sample


class _Waves(NamedTuple):
    times_s: Array
    amplitudes: Array


@cache
def _low_pass() -> Array:
    """SciPy's default for resampling, which it would design again for every trace."""
    from scipy.signal import firwin

    return firwin(20 * _FINE + 1, 1 / _FINE, window=("kaiser", 5.0))


class Simulation:
    """One random medium, heard along any number of paths.

    Parameters
    ----------
    sources_km, stations_km
        (records, 3): east, north and depth.
    velocity
        Echoes travel at its S speed.
    surface_km
        The ground's depth at x and y. No scatterer lies above it.
    settings
        The study's [synth] table.
    radiation
        For each record, the factor on the energy of its direct S wave.
    """

    def __init__(
        self,
        sources_km: Array,
        stations_km: Array,
        velocity: Velocity,
        surface_km: Callable[[Array, Array], Array],
        settings: SynthSettings,
        radiation: Array | float = 1.0,
    ) -> None:
        self._radiation = np.broadcast_to(radiation, len(sources_km))
        self.settings = settings
        self.p_travel_s = velocity.p_wave.times_s(sources_km, stations_km)
        self.s_travel_s = velocity.s_wave.times_s(sources_km, stations_km)
        self._end_s = end_s(self.s_travel_s, settings)
        self._sites_km, sites = np.unique(np.concatenate([sources_km, stations_km]), axis=0, return_inverse=True)
        self._sites = sites.reshape(2, -1).T
        top_km = surface_km(self._sites_km[:, 0], self._sites_km[:, 1]).min()
        reach = reach_grid(self._sites_km, velocity.s_wave, self._end_s.max(), top_km, levels=96)
        self._table = velocity.s_wave.table(self._sites_km, reach, settings.coda_s / 40)
        mean_speed_km_s = velocity.s_wave.speed_km_s(self._sites_km).mean()
        self._scattering_per_km = _COLLISIONS / (mean_speed_km_s * settings.coda_s)
        self._scatter(reach.limits_km, surface_km)
        self._leg = lru_cache(maxsize=128)(self._trace_leg)

    def _scatter(self, limits_km: Array, surface_km: Callable[[Array, Array], Array]) -> None:
        """Scatterers thin out away from the network, as the shells grow, so each shell holds many."""
        random = np.random.default_rng(self.settings.seed)
        count = 2 * self.settings.scatterers  # about half fall in the air
        ends_km = self._sites_km[self._sites]
        centre_km = ends_km.mean(axis=(0, 1))
        farthest_km = np.abs(limits_km - centre_km[:, None]).max(axis=1)
        outer_km = np.linalg.norm(farthest_km[[0, 2]])
        network_km = np.linalg.norm(ends_km - centre_km, axis=-1).mean()
        inner_km = max(network_km, outer_km / 20)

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
        signs = random.choice([-1, 1], count)
        self._strengths = (strengths * signs)[ground].astype(np.float32)
        self._nearest_km = np.cbrt(volumes_km3[ground]) / 2

    def _trace_leg(self, site: int) -> _Waves:
        """Travel times and spreading from a site to every scatterer."""
        offsets_km = self._points_km - self._sites_km[site]
        lengths_km = np.sqrt(np.einsum("ij,ij->i", offsets_km, offsets_km))
        times_s = lengths_km * self._table.at(np.array(site), self._points_km)
        spreading = 1 / (np.sqrt(4 * np.pi) * np.maximum(lengths_km, self._nearest_km))
        spreading *= self._extra_absorption(self._sites_km[site], offsets_km, times_s)
        return _Waves(times_s.astype(np.float32), spreading.astype(np.float32))

    def _extra_absorption(self, site_km: Array, offsets_km: Array, times_s: Array) -> Array | float:
        """What the bodies do to the amplitude along straight legs."""
        bodies = [body for body in self.settings.bodies if body.absorption != 1]
        if not bodies:
            return 1.0
        fractions = (np.arange(_LEG_POINTS) + 0.5) / _LEG_POINTS
        points_km = site_km + offsets_km * fractions[:, None, None]
        excess = relative_value(bodies, points_km, "absorption").mean(axis=0) - 1
        return np.exp(-self.settings.absorption_per_s * times_s * excess / 2)

    def _direct_waves(self, record: int) -> _Waves:
        """P and S."""
        source_km, station_km = self._sites_km[self._sites[record]]
        distance_km = max(np.linalg.norm(source_km - station_km), self._nearest_km.min())
        times_s = np.array([self.p_travel_s[record], self.s_travel_s[record]])
        amplitudes = np.array([0.2, np.sqrt(self._radiation[record])]) / (np.sqrt(4 * np.pi) * distance_km)
        amplitudes *= self._extra_absorption(source_km, station_km[None] - source_km, times_s)
        return _Waves(times_s, amplitudes)

    def _all_waves(self, record: int) -> _Waves:
        source, station = self._sites[record]
        outward = self._leg(source)
        back = self._leg(station)
        direct = self._direct_waves(record)
        echo_times_s = outward.times_s + back.times_s
        echo_amplitudes = self._strengths * outward.amplitudes * back.amplitudes
        return _Waves(np.append(echo_times_s, direct.times_s), np.append(echo_amplitudes, direct.amplitudes))

    def seismogram(self, record: int) -> Segment:
        """Add up the direct waves, the echoes and the noise.

        Parameters
        ----------
        record
            The path's number among `sources_km` and `stations_km`.

        Returns
        -------
        Samples in arbitrary units, with time in seconds from the origin.
        """
        from scipy.signal import resample_poly

        settings = self.settings
        lapse_s = sample_times_s(self.s_travel_s[record], settings)
        start_s = lapse_s[0]
        count = len(lapse_s)

        waves = self._all_waves(record)
        slots = np.rint((waves.times_s - start_s) * (settings.rate_hz * _FINE)).astype(np.intp)
        spikes = np.bincount(slots, waves.amplitudes, count * _FINE)[: count * _FINE]
        absorption = np.exp(-settings.absorption_per_s * np.maximum(lapse_s, 0) / 2)
        samples = resample_poly(spikes, 1, _FINE, window=_low_pass()) * absorption
        return with_noise(samples, lapse_s, record, settings)
