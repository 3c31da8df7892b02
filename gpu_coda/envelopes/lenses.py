"""What small, unknown changes of speed do to envelopes, to first order. They act as lenses.

With u the change of ln v, a path of length L, and an envelope that decays at the rate λ, of which b is absorption:

- The direct wave is focused, by ∫ s (L - s) / L ∇⊥² u ds along its ray.
- The early coda is fed by it, and shares that and its delay τ = -∫ u / v ds, which raises ln E by (λ - b) τ.
- Scattered waves do both on every leg, and so feel an absorption of 3 (λ - b) u - v L ∇² u / 9. The first term is how
  the density of modes changes. The second is the focusing, as a mean over a leg and over its directions.
- Windows that start from a pick are late by τ too, which lowers ln E by λ τ, and that of the direct wave by b τ.

So fast ground seems to absorb. Only the other effects, which are fine and follow the rays, tell it from ground
that does. The field u is a sum of plane waves, times the root of g's lateral anomaly, since the same unevenness
scatters as its square. Its unknowns are the combinations of those waves that the records feel most.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.envelopes.forward import Simulation
from gpu_coda.envelopes.medium_blocks import ABSORPTION, SCATTERING
from gpu_coda.inference.design import Design

_MOST_WAVES, _WAVES_PER_TERM = 2400, 6  # with half as many waves, their draw moves an image's correlation by 0.02
_GREATEST_WAVENUMBER = 30.0  # over the median path. What is finer is within a cluster, and so an error of its path.
_CROWDING = 0.7  # of the waves toward long ones, which are few in an even spread and do most
_RAY_POINTS, _RAYS_AT_ONCE = 16, 2000
_TUBE = 1 / 64  # of the median path: that of a path about ten wavelengths long
# In which a coda forgets its ray, over the median travel time. The evidence of elastic and field records chose it.
_MEMORY = 0.5
_LENGTHS = 0.03, 0.1, 0.3  # of an exponential correlation of u, over the median path


class Waves(NamedTuple):
    wavevectors_per_km: Array
    phases: Array
    amplitudes: Array
    """(lengths, waves): their standard deviations in a field of unit variance."""

    @classmethod
    def of(cls, count: int, path_km: float) -> Self:
        random = np.random.default_rng(0)
        directions = random.normal(size=(count, 3))
        shares = ((np.arange(count) + 0.5) / count) ** _CROWDING
        wavenumbers = _GREATEST_WAVENUMBER * shares
        powers = shares ** (3 - 1 / _CROWDING) / (1 + np.outer(_LENGTHS, wavenumbers) ** 2) ** 2
        return cls(
            directions * (wavenumbers / path_km / np.linalg.norm(directions, axis=1))[:, None],
            random.uniform(0, 2 * np.pi, count),
            np.sqrt(2 * powers / powers.sum(axis=1, keepdims=True)),
        )


class Lenses(NamedTuple):
    design: Design
    """Where the windows start at the velocity model's S times."""
    delays_s: DeviceArray
    """(the Jacobian's receivers, terms)."""
    by_late_start: Array
    """The change of each window's ln E for each s."""
    covariances: Array
    """(lengths, terms, terms): of the unknowns, where u has unit variance."""

    @classmethod
    def of(cls, simulation: Simulation, coefficients: Array, log_energies: Array, by_absorption: Design) -> Self:
        """Round a medium with these coefficients, these envelopes, and this design of its modes of absorption."""
        data, basis, backend, table = simulation.data, simulation.basis, simulation.backend, by_absorption.table
        assert table is not None
        upload = partial(backend.namespace.asarray, dtype=np.float32)
        receivers, speed_km_s = table.entries.count, simulation.speed_km_s
        path_km = float(np.median(data.distances_km))
        waves = Waves.of(min(max(2 * receivers, _WAVES_PER_TERM), _MOST_WAVES), path_km)
        strengths = np.exp(simulation.lateral_logarithms(coefficients)[SCATTERING] / 2)
        absorption_per_s = simulation.fields(coefficients)[ABSORPTION]
        typical_per_s = np.exp(np.average(np.log(absorption_per_s), weights=basis.attention))

        middles_s = (data.delays_s[1:] + data.delays_s[:-1]) / 2
        # The first window opens early, so it holds the direct wave whenever that comes.
        rates_per_s = np.r_[typical_per_s, -_median(np.gradient(log_energies[:, 1:], middles_s[1:], axis=1))]
        near_ray = np.r_[1, np.exp(-middles_s[1:] * speed_km_s / (_MEMORY * path_km))]
        scattered = np.exp(min(_median(log_energies[:, 1:2] - log_energies[:, :1]).item(), 0))  # of the first window
        delays_s, focusing = along_rays(simulation, waves, strengths, _TUBE * path_km)

        squares_per_km2 = (waves.wavevectors_per_km**2).sum(axis=1)
        seeming_per_s = 3 * (np.median(rates_per_s[1:]) - typical_per_s) + speed_km_s * path_km / 9 * squares_per_km2
        in_modes = upload(_in_modes(simulation, waves, strengths / absorption_per_s) * seeming_per_s)

        by_mode = table.rows.reshape(-1, len(in_modes))
        felt = focusing.T @ focusing + float(rates_per_s @ rates_per_s) * (delays_s.T @ delays_s)
        felt += in_modes.T @ (by_mode.T @ by_mode) @ in_modes
        usual = waves.amplitudes[len(_LENGTHS) // 2]
        vectors = _leading(usual[:, None] * backend.to_host(felt) * usual, len(usual) // _WAVES_PER_TERM)
        terms = upload(usual[:, None] * vectors)

        delays_s = delays_s @ terms
        rows = (by_mode @ (in_modes @ terms)).reshape(*table.rows.shape[:2], -1)
        rows[:, 0] *= float(scattered)
        rows[:receivers] += upload(near_ray[:, None]) * (focusing @ terms)[:, None]
        rows[:receivers] += upload((near_ray * (rates_per_s - typical_per_s))[:, None]) * delays_s[:, None]
        covariances = (vectors.T * (waves.amplitudes[:, None] / usual) ** 2) @ vectors
        return cls(by_absorption._replace(table=table._replace(rows=rows)), delays_s, -rates_per_s, covariances)

    def from_picks(self, namespace: Any) -> Design:
        """The design where the windows start at the true arrivals."""
        assert self.design.table is not None
        rows = self.design.table.rows.copy()
        rows[: len(self.delays_s)] += (
            namespace.asarray(self.by_late_start[:, None], np.float32) * self.delays_s[:, None]
        )
        return self.design._replace(table=self.design.table._replace(rows=rows))


def _in_modes(simulation: Simulation, waves: Waves, scales: Array) -> Array:
    """(modes, waves): the coefficients of each wave times these scales in the cells."""
    basis, backend = simulation.basis, simulation.backend
    upload = partial(backend.namespace.asarray, dtype=np.float32)
    angles = upload(basis.grid.centres_km()) @ upload(waves.wavevectors_per_km.T) + upload(waves.phases)
    in_cells = backend.to_host(backend.namespace.cos(angles) * upload(scales.reshape(-1, 1)))
    return basis.modes.analysis.T @ basis.group_means(basis.modes.groups, in_cells)


def along_rays(
    simulation: Simulation, waves: Waves, strengths: Array, tube_km: float
) -> tuple[DeviceArray, DeviceArray]:
    """Over (the Jacobian's receivers, waves): the delays in s, and the changes of the direct wave's ln E.

    Each wave of u has these strengths in the cells. A straight ray feels a Gaussian tube, which stands for its Fresnel
    zone, with a variance of 2 × `tube_km` × s (L - s) / L.
    """
    from scipy.ndimage import map_coordinates

    data, chosen, grid = simulation.data, simulation.for_jacobian.chosen, simulation.basis.grid
    namespace, wavevectors_per_km = simulation.backend.namespace, waves.wavevectors_per_km
    upload = partial(namespace.asarray, dtype=np.float32)
    delays_s, focusing = (namespace.zeros((len(chosen), len(waves.phases)), np.float32) for _ in range(2))
    for first in range(0, len(chosen), _RAYS_AT_ONCE):
        run = slice(first, first + _RAYS_AT_ONCE)
        starts_km = data.stations_km[chosen[run]]
        paths_km = data.sources_km[chosen[run]] - starts_km
        lengths_km = np.maximum(np.linalg.norm(paths_km, axis=1, keepdims=True), 1e-9)
        phases, turns = upload(starts_km @ wavevectors_per_km.T + waves.phases), upload(paths_km @ wavevectors_per_km.T)
        across = upload(lengths_km**2) * upload((wavevectors_per_km**2).sum(axis=1)) - turns * turns  # (k⊥ L)²
        blurring = across * upload(-tube_km / lengths_km)
        for along in ((np.arange(_RAY_POINTS) + 0.5) / _RAY_POINTS).tolist():
            cells = (starts_km + along * paths_km - grid.first_centre_km) / grid.block_km
            weights = map_coordinates(strengths, cells.T[::-1], order=1, mode="nearest") / _RAY_POINTS
            lever = along * (1 - along)
            felt = namespace.cos(phases + along * turns) * namespace.exp(lever * blurring) * upload(weights[:, None])
            delays_s[run] -= felt
            focusing[run] -= lever * felt
        delays_s[run] *= upload(simulation.transport.direct_s[chosen[run], None])
        focusing[run] *= across
    return delays_s, focusing


def _median(values: Array) -> Array:
    """Over the records that have a value, or else 0."""
    return np.ma.median(np.ma.masked_invalid(values), axis=0).filled(0)


def _leading(matrix: Array, count: int) -> Array:
    from scipy.linalg import eigh

    return eigh(matrix.astype(np.float32), subset_by_index=(len(matrix) - count, len(matrix) - 1))[1].astype(float)
