"""Measured envelopes, and their simulation in the media of a fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.earth.velocity import Velocity
from gpu_coda.envelopes.media import Media, Stage
from gpu_coda.envelopes.normal_equations import Design
from gpu_coda.envelopes.ringing import TIMES, ring
from gpu_coda.envelopes.scatter import apply
from gpu_coda.transport.engine import Derivatives, Fields, Sampling, Transport

_WIDTH = 1.8  # of the balls: a bias of a few per cent is nothing beside the data's noise
_LEAST_DIRECT = 2048
_WORST_ERROR = 0.8  # a simulated window that rests on one or two particles is left out


class Simulated(NamedTuple):
    """What reaches the stations, over (records, windows)."""

    log_energies: Array
    """NaN where too few particles came."""
    variance: Array
    """Infinite there."""
    rows: DeviceArray | None


class Compared(NamedTuple):
    """Over (records, windows)."""

    residuals: Array
    """Observed less predicted ln E. 0 where either is missing."""
    variance: Array
    """Of the simulation. Infinite where either is missing."""
    design: Design

    @property
    def known_residuals(self) -> Array:
        """With NaN for the missing ones."""
        return np.where(np.isfinite(self.variance), self.residuals, np.nan)


@dataclass(frozen=True)
class Survey:
    """One band's envelopes. `events` and `stations` number each record's, from 0."""

    backend: Backend
    media: Media
    velocity: Velocity
    delays_s: Array
    log_energies: Array
    """(records, windows), NaN where there is no datum."""
    events: Array
    stations: Array

    @property
    def windows(self) -> int:
        return len(self.delays_s) - 1

    @cached_property
    def transport(self) -> Transport:
        media = self.media
        return Transport.of(media.sources_km, media.stations_km, self.delays_s, media.grid, self.velocity.s_wave)

    @cached_property
    def speed_km_s(self) -> float:
        """A typical one."""
        return float(np.median(self.transport.receivers.speeds_km_s))

    @cached_property
    def first_guess(self) -> Array:
        """ln scattering and ln absorption, from which coefficients count: a few of each within the coda."""
        lapse_s = float(np.median(self.transport.direct_s)) + self.delays_s[-1]
        return np.log([3 / (self.speed_km_s * lapse_s), 3 / lapse_s])

    @cached_property
    def event_offsets(self) -> Array:
        """A rough ln size of each event, which is taken out of the data."""
        lapse_s = self.transport.direct_s[:, None] + self.delays_s[1:]
        sizes = np.nanmean(self.log_energies + 3 * np.log(self.speed_km_s * lapse_s) + 3, axis=1)
        return np.bincount(self.events, sizes) / np.bincount(self.events)

    def fields(self, coefficients: Array, added: Array | float = 0.0) -> Fields:
        """`added` goes onto the logarithms."""
        return Fields(*np.exp(self.first_guess[:, None, None, None] + self.media.logarithms(coefficients) + added))

    def simulate(
        self,
        coefficients: Array,
        particles: int,
        seed: tuple[int, ...],
        stage: Stage | None = None,
        added: Array | float = 0.0,
    ) -> Simulated:
        """With the derivatives by the coefficients of `stage`, if one is given. `added` changes no receiver."""
        sampling = Sampling(particles, seed, _WIDTH, self.fields(coefficients), _LEAST_DIRECT)
        derivatives = None if stage is None else self._derivatives(stage)
        found = self.transport.envelopes(self.backend, self.fields(coefficients, added), sampling, derivatives)
        usable = (found.relative_error < _WORST_ERROR) & (self.transport.direct_s > 1e-9)[:, None]
        variance = np.where(usable, found.relative_error**2, np.inf)
        # The logarithm of a noisy mean is too low by half its variance.
        return Simulated(np.log(np.where(usable, found.energy_per_km3, np.nan)) + variance / 2, variance, found.rows)

    def median_error(self, simulated: Simulated) -> float:
        """Relative, of the simulated energies that were observed too."""
        return float(np.median(simulated.variance[np.isfinite(self.log_energies)].clip(0, 1)) ** 0.5)

    def compare(self, simulated: Simulated, shares: Array | None = None) -> Compared:
        """With the data, after reverberation by the stations' (stations, times) shares, if any."""
        stations = self.stations.max() + 1
        shares = np.zeros((stations, len(TIMES))) if shares is None else shares
        rung = ring(simulated.log_energies, self.delays_s, shares[self.stations])
        residuals = self.log_energies - self.event_offsets[self.events, None] - rung.log_energies
        variance = apply(rung.mixing**2, np.nan_to_num(simulated.variance, posinf=0))
        variance[np.isnan(residuals)] = np.inf
        design = Design(self.backend, simulated.rows, rung.mixing, rung.by_shares, self.stations, stations)
        return Compared(np.nan_to_num(residuals), variance, design)

    def _derivatives(self, stage: Stage) -> Derivatives:
        if stage not in self._group_shapes:
            shapes = self.media.group_means(self.media.groups(stage), self.media.shapes(stage))
            self._group_shapes[stage] = self.backend.namespace.asarray(shapes, np.float32)
        group_shapes = self._group_shapes[stage]

        def by_coefficient(rows: DeviceArray) -> DeviceArray:
            by_field = rows.transpose(0, 1, 3, 2).reshape(-1, rows.shape[2])
            return (by_field @ group_shapes).reshape(*rows.shape[:2], -1)

        return Derivatives(self.media.groups(stage), by_coefficient)

    @cached_property
    def _group_shapes(self) -> dict[Stage, DeviceArray]:
        return {}
