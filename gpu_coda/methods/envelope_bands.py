"""Posing the envelopes of one band or of several, and fitting them."""

from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.progress import gauge
from gpu_coda.earth.clusters import ENVELOPE_REACH, clusters_of, paths_of
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.velocity import Velocity
from gpu_coda.envelopes.basis import Basis
from gpu_coda.envelopes.data import EnvelopeData
from gpu_coda.envelopes.fitting import Fitting, folds_of
from gpu_coda.envelopes.forward import Simulation
from gpu_coda.envelopes.judging import examine
from gpu_coda.envelopes.model import EnvelopeModel
from gpu_coda.envelopes.sharing import Place
from gpu_coda.envelopes.together import Together
from gpu_coda.envelopes.uneven_speeds import chance_of_lenses
from gpu_coda.methods.envelope_records import AmongBands
from gpu_coda.methods.envelope_result import result_of
from gpu_coda.methods.image import Result

if TYPE_CHECKING:  # scripts/gpu-check fits without pydantic
    from gpu_coda.measure.envelope_windows import EnvelopeSettings

_RECORDS_PER_MODE = 2  # more modes could not be fixed, and only cost time
_FEWEST_MODES = 100
_SEEDS_APART = 1_000_003  # between bands, so that their particles' noise averages out


class Posed(NamedTuple):
    model: EnvelopeModel
    records: Array
    """Their numbers in the measurements."""
    place: Place | None = None
    folds: Array | None = None
    """Each record's. It has both if it is fitted with other bands."""


def modes_for(records: int, settings: "EnvelopeSettings") -> int:
    return min(settings.modes, max(records // _RECORDS_PER_MODE, min(2 * records, _FEWEST_MODES)))


def _basis_of(grid: Grid, sources_km: Array, stations_km: Array, settings: "EnvelopeSettings") -> Basis:
    return Basis(grid, sources_km, stations_km, modes_for(len(sources_km), settings))


def model_of(
    data: EnvelopeData,
    grid: Grid,
    velocity: Velocity,
    backend: Backend,
    settings: "EnvelopeSettings",
    reference: Array | None = None,
) -> EnvelopeModel:
    basis = _basis_of(grid, data.sources_km, data.stations_km, settings)
    return EnvelopeModel(Simulation(backend, data, basis, velocity, reference), bool(settings.reverberation))


class CommonGround(NamedTuple):
    """What bands must have alike to be fitted together. The arrays are over the records of any of them."""

    basis: Basis
    records: Array
    """Their numbers in the measurements, in order."""
    clusters: Array
    paths: Array

    @classmethod
    def of(
        cls,
        records: Array,
        sources_km: Array,
        stations_km: Array,
        events: Array,
        stations: Array,
        grid: Grid,
        settings: "EnvelopeSettings",
    ) -> Self:
        """`stations` are numbers, and `events` any labels."""
        clusters = clusters_of(sources_km, stations_km, events, ENVELOPE_REACH)
        return cls(_basis_of(grid, sources_km, stations_km, settings), records, clusters, paths_of(clusters, stations))

    def posed(
        self,
        data: EnvelopeData,
        records: Array,
        frequency_hz: float,
        velocity: Velocity,
        backend: Backend,
        settings: "EnvelopeSettings",
        reference: Array | None = None,
    ) -> Posed:
        own = np.searchsorted(self.records, records)
        data = copy(data)
        data.clusters = np.unique(self.clusters[own], return_inverse=True)[1]
        data.paths = paths_of(data.clusters, data.stations)
        model = EnvelopeModel(Simulation(backend, data, self.basis, velocity, reference), bool(settings.reverberation))
        return Posed(model, records, Place(frequency_hz, self.paths[own]), folds_of(self.clusters)[own])


def fitted(bands: Sequence[Posed], settings: "EnvelopeSettings", checkpoint: Checkpoint) -> list[Result]:
    """Several must be from one `CommonGround`."""
    fittings = []
    for band, posed in enumerate(bands):
        seed = settings.seed + _SEEDS_APART * band
        fittings.append(
            Fitting(posed.model, settings.simulation_noise, seed, checkpoint.within(str(band)), posed.folds)
        )
    with gauge("Fitting envelopes") as report:
        together = Together(fittings, [posed.place for posed in bands if posed.place], checkpoint, report)
        finished = dict(enumerate(together.run()))
        among: list[AmongBands | None] = [None]
        if sharing := together.sharing:
            shared = 1 / (1 + sharing.shared.departures**2)
            rows = zip(sharing.error_correlations, sharing.image_correlations().swapaxes(0, 1), strict=True)
            among = [AmongBands(shared, *row) for row in rows]
        examined = list(together.each(lambda band: examine(*finished[band]), finished))
        lenses_p_value = chance_of_lenses([own.speeds for own in examined])
        # Each band's Jacobians are freed once it has its result.
        results = together.each(
            lambda band: result_of(
                finished.pop(band), examined[band], lenses_p_value, bands[band].records, among[band]
            ),
            list(finished),
        )
        return list(results)
