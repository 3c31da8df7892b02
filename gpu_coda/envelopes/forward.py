"""From a medium and a seed to the ln E that reaches the stations, with its variance and its Jacobian."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.earth.velocity import Velocity
from gpu_coda.envelopes.basis import Basis, Stage, fineness_of
from gpu_coda.envelopes.data import EnvelopeData
from gpu_coda.envelopes.merging import Merged
from gpu_coda.envelopes.missing_physics import on_records
from gpu_coda.envelopes.mode_covariances import ModeCovariances
from gpu_coda.envelopes.path_geometry import Geometry
from gpu_coda.envelopes.surface_response import SurfaceResponse
from gpu_coda.transport.balls import Receivers
from gpu_coda.transport.engine import Derivatives, Envelopes, Fields, Sampling, Transport

MOST_MEAN_COSINE = 0.85
"""That of a k = 3. A more forward pattern changes envelopes little more, and costs ever more collisions."""

_WIDTH = 1.8  # of the balls: a bias of a few per cent is nothing beside the data's noise
# Wide balls only blur a Jacobian, which does not bias a fit, and they give it a third of the variance in the same time.
_JACOBIAN_WIDTH = 3.0
# So does a less forward pattern. Derivatives are as noisy as collisions are many, and these are then at most doubled.
_JACOBIAN_FORWARDNESS = 0.6
_LEAST_DIRECT = 1024
# Records share a receiver in cells of these least and greatest sizes; see merging.py.
_JACOBIAN_CELLS, _ENERGY_CELLS = (0.12, 0.4), (0.01, 0.16)
JACOBIAN_RECEIVERS, _SITE_RECEIVERS = 5000, 200  # more widen the cells
_SECANT = 0.25  # of the mean cosine, each way
WORST_ERROR = 0.8  # a simulated window that rests on one or two particles is left out


class Medium(NamedTuple):
    """All that decides what reaches the stations."""

    coefficients: Array
    """(fields, coefficients) of a basis. They count from the reference, or else from a guess."""
    mean_cosine: Array
    """(1,): of the scattering angle. The coefficients are of the transport coefficient, g (1 - this)."""
    surface_shares: Array
    """Of the two terms of surface_response.py."""
    missing: Array
    """The unknowns of missing_physics.py."""

    def toward(self, other: "Medium", share: float) -> "Medium":
        return Medium(*(own + share * (theirs - own) for own, theirs in zip(self, other, strict=True)))

    def padded(self, size: int) -> "Medium":
        """With so many coefficients for each field."""
        return self._replace(coefficients=np.pad(self.coefficients, ((0, 0), (0, size - self.coefficients.shape[1]))))


class Simulated(NamedTuple):
    """Over (records, windows)."""

    log_energies: Array
    """NaN where too few particles came."""
    variance: Array
    """Infinite there."""


class Sensitivity(NamedTuple):
    log_energies: Array
    """(records, windows). Rough, and so only for the derivatives by reverberation. NaN where no particle came."""
    jacobian: DeviceArray
    """(rows, windows, coefficients of both fields), in float32. There is a row for each receiver of
    `Simulation.for_jacobian`, and once it is steadied, for each of the geometry's terms."""
    counted: Array
    """(rows, windows): whether any particle came."""
    by_mean_cosine: Array | None = None
    """(records, windows). None if that is held."""


def sampling_of(particles: int, seed: int | tuple[int, ...]) -> Sampling:
    """For the energies that data are compared with."""
    return Sampling(particles, seed, _WIDTH, least_direct=_LEAST_DIRECT, direct_width=_WIDTH)


@dataclass(frozen=True, eq=False)
class Simulation:
    backend: Backend
    data: EnvelopeData
    basis: Basis
    velocity: Velocity
    reference: Array | None = None
    """ln g and ln b, over (fields, depth, y, x) of the image."""

    @cached_property
    def transport(self) -> Transport:
        data = self.data
        return Transport.of(data.sources_km, data.stations_km, data.delays_s, self.basis.grid, self.velocity.s_wave)

    @cached_property
    def for_energies(self) -> Merged:
        return Merged.of(self.transport, *_ENERGY_CELLS, _SITE_RECEIVERS * len(self.transport.sites_km))

    @cached_property
    def for_jacobian(self) -> Merged:
        fineness = fineness_of(self.basis.most_modes)
        least, most = fineness * np.array(_JACOBIAN_CELLS)
        return Merged.of(self.transport, least, most, int(JACOBIAN_RECEIVERS / fineness**3))

    @cached_property
    def mode_covariances(self) -> ModeCovariances:
        return ModeCovariances(self.backend, self.basis)

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry.of(self.data.sources_km, self.data.stations_km)

    @cached_property
    def surface_response(self) -> SurfaceResponse:
        terrain = self.transport.terrain
        arriving = Receivers.of(terrain, *map(terrain.grounded, (self.data.sources_km, self.data.stations_km)))
        ray_cosines = np.clip(-arriving.slowness_s_km[:, 2] * arriving.speeds_km_s, 0, 1)
        depths_km = arriving.starts_km[:, 2] - terrain.surface_km(arriving.starts_km)
        return SurfaceResponse.of(self.data, ray_cosines, depths_km)

    @cached_property
    def by_surface_shares(self) -> Array:
        """(records, windows, 2): the derivatives of ln E."""
        return self.surface_response.at(self.data.incidence_cosines)[:, None] * np.eye(self.data.windows, 1)

    @cached_property
    def speed_km_s(self) -> float:
        """A typical one."""
        return float(np.median(self.transport.receivers.speeds_km_s))

    @cached_property
    def start(self) -> Array:
        """(fields, depth, y, x): ln g and ln b in the cells. The guess has a few collisions and e-folds in a coda."""
        if self.reference is not None:
            return self.basis.on_cells(self.reference)
        lapse_s = float(np.median(self.transport.direct_s)) + self.data.delays_s[-1]
        return np.multiply.outer(np.log([3 / (self.speed_km_s * lapse_s), 3 / lapse_s]), np.ones(self.basis.grid.shape))

    @cached_property
    def _start_profiles(self) -> Array:
        return np.average(self.start, axis=(2, 3), weights=np.broadcast_to(self.basis.attention, self.start.shape))

    def profiles(self, coefficients: Array) -> Array:
        """(fields, levels): ln g and ln b without their lateral structure."""
        return self._start_profiles + self.basis.profiles(coefficients)

    def lateral_logarithms(self, coefficients: Array) -> Array:
        """(fields, depth, y, x): the rest, with the reference's own."""
        return self.start - self._start_profiles[..., None, None] + self.basis.lateral_logarithms(coefficients)

    def image_logarithms(self, coefficients: Array) -> Array:
        """ln g and ln b in the image's blocks, which keep all of the reference's detail."""
        start = self.basis.on_image(self.start) if self.reference is None else self.reference
        return start + self.basis.on_image(self.basis.logarithms(coefficients))

    @cached_property
    def event_offsets(self) -> Array:
        """A rough ln size of each event, which is taken out of the data."""
        data = self.data
        lapse_s = self.transport.direct_s[:, None] + data.delays_s[1:]
        sizes = np.nanmean(data.log_energies + 3 * np.log(self.speed_km_s * lapse_s) + 3, axis=1)
        return np.bincount(data.events, sizes) / np.bincount(data.events)

    def fields(self, coefficients: Array, added: Array | float = 0.0) -> Fields:
        """`added` goes onto the logarithms."""
        return Fields(*np.exp(self.start + self.basis.logarithms(coefficients) + added))

    def simulate(self, medium: Medium, particles: int, seed: tuple[int, ...]) -> Simulated:
        return self._simulated(medium, self.fields(medium.coefficients), self._sampling(particles, seed))

    def simulate_to_compare(
        self, medium: Medium, particles: int, seed: tuple[int, ...], added: Array | float = 0.0
    ) -> Simulated:
        """Runs with one seed have as like paths as can be, and the same balls whatever is `added` to the logarithms."""
        sampling = replace(self._sampling(particles, seed), sized_for=self.fields(medium.coefficients))
        return self._simulated(medium, self.fields(medium.coefficients, added), sampling)

    def _simulated(self, medium: Medium, fields: Fields, sampling: Sampling) -> Simulated:
        merged = self.for_energies
        log_energies, variance = self._logarithms(self._envelopes(merged.transport, fields, medium, sampling))
        log_energies = self._on_records(merged, log_energies, variance, medium)
        apart = (self.transport.direct_s > 1e-9)[:, None]
        return Simulated(
            np.where(apart, log_energies, np.nan), np.where(apart, variance[merged.entries.labels], np.inf)
        )

    def _on_records(self, merged: Merged, log_energies: Array, variance: Array, medium: Medium) -> Array:
        """From scalar transport at the receivers. A record differs from its own as a smooth function does."""
        chosen, labels = merged.chosen, merged.entries.labels
        found = log_energies[labels] + self.by_surface_shares @ medium.surface_shares
        if len(chosen) < len(labels):
            spreading = 2 * np.log(self.transport.direct_s[:, None] + self.data.delays_s[:-1] + 1e-9)
            flattened = (log_energies + spreading[chosen])[..., None]
            smooth = self.geometry.smooth(flattened, 1 / (1 + variance / 0.2**2), chosen)[..., 0] - spreading
            found += smooth - smooth[chosen[labels]]
        return found + on_records(self.geometry, medium.missing)

    @staticmethod
    def _logarithms(found: Envelopes) -> Simulated:
        usable = found.relative_error < WORST_ERROR
        variance = np.where(usable, found.relative_error**2, np.inf)
        # The logarithm of a noisy mean is too low by half its variance.
        return Simulated(np.log(np.where(usable, found.energy_per_km3, np.nan)) + variance / 2, variance)

    def _sampling(self, particles: int, seed: tuple[int, ...], width: float = _WIDTH) -> Sampling:
        fineness = fineness_of(self.basis.most_modes)
        return replace(sampling_of(particles, seed), width=width * fineness, direct_width=_WIDTH * fineness)

    def sensitivity(self, medium: Medium, particles: int, seed: tuple[int, ...], stage: Stage) -> Sensitivity:
        """To the coefficients of `stage`. Give it a seed that no simulation has, or their noise would bias a fit."""
        blunter = medium._replace(mean_cosine=_JACOBIAN_FORWARDNESS * medium.mean_cosine)
        merged, sampling = self.for_jacobian, self._sampling(particles, seed, _JACOBIAN_WIDTH)
        found = self._envelopes(
            merged.transport, self._even_fields(medium, stage), blunter, sampling, self._derivatives(stage)
        )
        counted = found.energy_per_km3 > 0
        log_energies = np.log(np.where(counted, found.energy_per_km3, np.nan))
        return Sensitivity(self._on_records(merged, log_energies, found.relative_error**2, medium), found.rows, counted)

    def _even_fields(self, medium: Medium, stage: Stage) -> Fields:
        """For derivatives: the same throughout each group of cells, which a particle then crosses in one step."""
        in_groups = medium.coefficients @ self.basis.shape_means(stage).T
        return Fields(*np.exp(self.start + in_groups[:, self.basis.groups(stage)]))

    def _envelopes(
        self,
        transport: Transport,
        fields: Fields,
        medium: Medium,
        sampling: Sampling,
        derivatives: Derivatives | None = None,
    ) -> Envelopes:
        return transport.forward_envelopes(self.backend, fields, medium.mean_cosine.item(), sampling, derivatives)

    def by_mean_cosine(self, medium: Medium, particles: int, seed: tuple[int, ...], stage: Stage) -> Array:
        """The derivatives of ln E at the Jacobian's receivers, by a secant. NaN where too few particles came."""
        ends = np.clip(medium.mean_cosine + np.array([[-_SECANT], [_SECANT]]), 0, MOST_MEAN_COSINE)
        fields = self._even_fields(medium, stage)
        sampling = replace(self._sampling(particles, seed, _JACOBIAN_WIDTH), sized_for=fields)
        lower, higher = (
            self._logarithms(
                self._envelopes(self.for_jacobian.transport, fields, medium._replace(mean_cosine=end), sampling)
            ).log_energies
            for end in ends
        )
        return (higher - lower) / (ends[1] - ends[0])

    def median_error(self, simulated: Simulated) -> float:
        """Relative, of the simulated energies that were observed too."""
        return float(np.median(simulated.variance[np.isfinite(self.data.log_energies)].clip(0, 1)) ** 0.5)

    def _derivatives(self, stage: Stage) -> Derivatives:
        if stage not in self._group_shapes:
            self._group_shapes[stage] = self.backend.namespace.asarray(self.basis.shape_means(stage), np.float32)
        group_shapes = self._group_shapes[stage]

        def by_coefficient(rows: DeviceArray) -> DeviceArray:
            by_field = rows.transpose(0, 1, 3, 2).reshape(-1, rows.shape[2])
            return (by_field @ group_shapes).reshape(*rows.shape[:2], -1)

        return Derivatives(self.basis.groups(stage), by_coefficient)

    @cached_property
    def _group_shapes(self) -> dict[Stage, DeviceArray]:
        return {}
