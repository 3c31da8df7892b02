"""What a fit will cost, from its sizes and from the speeds of this machine. The factors are from profiles of fits."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.backends.transport_job import BATCHES, PARTICLE_MULTIPLE
from gpu_coda.common.arrays import Array
from gpu_coda.common.threads import thread_count
from gpu_coda.envelopes.basis import Stage, fineness_of
from gpu_coda.envelopes.effort import PLANS, Effort
from gpu_coda.envelopes.fitting import FOLDS
from gpu_coda.envelopes.forward import JACOBIAN_RECEIVERS, Simulation, sampling_of

_LEVELS = 30
_WIDEST_CELLS = 160  # round a site, in which its records share the Jacobian's receivers
_PRIOR_MATRICES = 170  # of modes by modes, while each fold adapts its own prior
_PROBE_S = 0.05
_USUAL_FLOPS = 4e10  # of the core on which the host's seconds were taken


class Dimensions(NamedTuple):
    records: int
    stations: int
    events: int
    windows: int
    modes: int

    @classmethod
    def of(cls, sources_km: Array, stations_km: Array, windows: int, modes: int) -> Self:
        stations, events = (len(np.unique(ends_km, axis=0)) for ends_km in (stations_km, sources_km))
        return cls(len(sources_km), stations, events, windows, modes)

    @property
    def coefficients(self) -> int:
        return 2 * (self.modes + _LEVELS)

    @property
    def network_terms(self) -> int:
        """Those that neighbours share, and the missing physics."""
        return 21 * self.windows + 58

    @property
    def owned(self) -> int:
        """The stations' own terms."""
        return (self.windows + 8) * self.stations

    @property
    def unknowns(self) -> int:
        """Of the dense system, which lacks the stations' terms or the events' sizes."""
        return self.coefficients + self.network_terms + min(self.owned, self.events)


class Memory(NamedTuple):
    """In bytes, at the peak. All but the records' own are on the device."""

    jacobians: int
    equations: int
    records: int
    working: int = 500_000_000

    @classmethod
    def of(cls, sizes: Dimensions, bands: int) -> Self:
        """`bands` are fitted together."""
        most_receivers = max(JACOBIAN_RECEIVERS, _WIDEST_CELLS * min(sizes.stations, sizes.events))
        receivers = min(sizes.records, int(most_receivers / fineness_of(sizes.modes) ** 3))
        rows = sizes.unknowns + sizes.owned * (sizes.owned > sizes.events)
        return cls(
            5 * bands * 4 * sizes.coefficients * sizes.windows * receivers,
            (FOLDS + 3) * (1 + bands) * 8 * rows * sizes.unknowns + bands * _PRIOR_MATRICES * 8 * sizes.modes**2,
            (1 + bands) * (2500 + 130 * sizes.windows**2) * sizes.records,
        )


def fit_seconds(simulation: Simulation, sizes: Dimensions, error: float) -> float:
    """For one band with this `simulation_noise`. The medium is not yet known, so it is only a guide."""
    backend, sites = simulation.backend, len(simulation.transport.sites_km)
    particle_s, particles_at_unit_error = _trial_flight(simulation)
    effort = Effort(error, particles_at_unit_error, sites)
    least = effort.first(PLANS[Stage.VOLUME]).energies
    # More records make the image surer, and so need a quieter simulation. A station's terms take up the noise that
    # its records share, which nothing does for an event.
    per_record = 0.005 if sites == sizes.stations else 0.015
    wanted = per_record * particles_at_unit_error / error**2 * sizes.records / sites
    usual = np.clip(wanted, least, effort.most(PLANS[Stage.VOLUME].last_error) / 2)
    particles_s = (36 * usual + 60 * least) * sites * particle_s

    layered = sizes._replace(modes=0)
    flops = 0.0
    for own, steps in ((sizes, 22), (layered, 40)):
        flops += steps * sizes.records * sizes.windows * (own.coefficients + own.network_terms) ** 2
        flops += 100 * sizes.owned * own.unknowns**2 * (sizes.owned > sizes.events) + 300 * own.unknowns**3
    host_s = 6 + 3e-5 * sizes.records * sizes.windows**2
    return (
        particles_s + flops / _flops(backend.namespace, backend.to_host) + host_s * _USUAL_FLOPS / _flops(np, np.array)
    )


def _trial_flight(simulation: Simulation) -> tuple[float, float]:
    """In the starting medium, from a few sites: the time for a particle, and how many give an error of 1."""
    backend: Backend = simulation.backend
    transport, fields = simulation.for_energies.transport, simulation.fields(np.zeros((2, 1)))
    sites = 1 if backend.name == "numpy" else min(len(transport.sites_km), max(2 * thread_count(), 6))
    first = (len(transport.sites_km) - sites) // 2
    particles = PARTICLE_MULTIPLE  # the first run may compile
    job = transport.job(fields, sampling_of(particles, 0)).select(first, first + sites)
    while True:
        job.flight["particles"] = particles
        started_s = time.perf_counter()
        sums = backend.transport(job, False).sums
        taken_s = time.perf_counter() - started_s
        if taken_s > _PROBE_S and particles > PARTICLE_MULTIPLE:
            break
        particles *= 4
    variances = np.divide(
        sums.var(axis=0), sums.mean(axis=0) ** 2, where=sums.any(axis=0), out=np.full_like(sums[0], BATCHES)
    )
    return taken_s / (particles * sites), particles * float(np.median(variances)) / (BATCHES - 1)


def _flops(namespace: Any, to_host: Callable[[Any], Array]) -> float:
    side = 400 if namespace is np else 2000
    matrix, times_s = namespace.ones((side, side)), []
    for _ in range(3):
        started_s = time.perf_counter()
        to_host((matrix @ matrix)[0])
        times_s.append(time.perf_counter() - started_s)
    return 2 * side**3 / min(times_s)
