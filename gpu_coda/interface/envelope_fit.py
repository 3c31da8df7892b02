"""One band's envelope fit, as users hold it."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_coda.common.arrays import Array, digest
from gpu_coda.common.errors import InputError
from gpu_coda.common.variables import read_record
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.velocity import Velocity
from gpu_coda.envelopes.data import EnvelopeData, labels_of
from gpu_coda.inference.verdict import Support
from gpu_coda.measure.measured import Measurements
from gpu_coda.methods.envelope import ABSORPTION, SCATTERING, Envelope
from gpu_coda.methods.envelope_prediction import filled, recorded_log_energies
from gpu_coda.methods.envelope_records import Sites
from gpu_coda.store.images import write_image
from gpu_coda.store.stamp import stamp
from gpu_coda.transport.simulation import record_ends, simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


@dataclass(frozen=True, eq=False, repr=False)
class EnvelopeFit:
    """Scattering and absorption in one band, with the terms of its events and stations.

    `fit_envelopes` and `load_envelope_fit` make one.

    Attributes
    ----------
    image : xarray.Dataset
        As one band of images/envelope.nc, with the uncertainties and the verdict.
    grid : Grid
    velocity : Velocity or None
    data : EnvelopeData or None
        What was fitted. Either is None if a loaded file does not hold it.
    """

    image: "Dataset"
    grid: Grid
    velocity: Velocity | None
    data: EnvelopeData | None
    _measurements: Measurements | None = None

    def __repr__(self) -> str:
        return f"<EnvelopeFit: {read_record(Support, self.image).in_words}; {Envelope().summary(self.image)}>"

    @property
    def supported(self) -> bool:
        """Whether the data support its lateral structure."""
        return read_record(Support, self.image).holds

    @property
    def scattering_per_km(self) -> Array:
        """Over (depth, y, x), with a value in every block, as `simulate` takes it."""
        return filled(self.image, SCATTERING.name)

    @property
    def absorption_per_s(self) -> Array:
        """Likewise."""
        return filled(self.image, ABSORPTION.name)

    @property
    def mean_cosine(self) -> float:
        """Of the scattering angle, likewise."""
        return float(self.image.get("mean_cosine", 0))

    def predict(
        self,
        sources_km: ArrayLike,
        stations_km: ArrayLike,
        events: ArrayLike | None = None,
        stations: ArrayLike | None = None,
        *,
        particles: int = 100_000,
        seed: int = 0,
        backend: str = "auto",
        device: int | None = None,
    ) -> Array:
        """Envelopes for any sources and stations, in the fit's windows.

        Parameters
        ----------
        sources_km, stations_km
            (records, 3): east, north and depth.
        events, stations
            For each record, the name of a fitted event, whose size is then used, and of a fitted station, whose
            terms are. None, for one or for all, is a source of unit energy, and a station with the network's mean
            terms.
        particles, seed, backend, device
            As for `simulate`.

        Returns
        -------
        (records, windows): the mean energy in each window. With a fitted event it is in the data's units.
        """
        if self.velocity is None:
            raise InputError(
                "this fit's file does not hold its velocity model; load it with velocity=, or by the study that made it"
            )
        sources_km, stations_km = record_ends(sources_km, stations_km)
        sites = read_record(Sites, self.image)
        of_events = _weights("events", events, sites.event, len(sources_km))
        of_stations = _weights("stations", stations, sites.station, len(sources_km))
        unnamed = ~of_stations.any(axis=1)
        of_stations[unnamed] = 1 / len(sites.station)

        delays_s = self.image["window_edges_s"].values
        medium = self.grid, self.velocity, self.scattering_per_km, self.absorption_per_s
        sampling: dict[str, Any] = {"particles": particles, "seed": seed, "backend": backend, "device": device}
        arriving = simulate(sources_km, stations_km, delays_s, *medium, mean_cosine=self.mean_cosine, **sampling)
        log_energies = recorded_log_energies(self.image, arriving, sources_km, stations_km, of_stations)
        return np.exp(log_energies + (of_events @ np.log(sites.event_size))[:, None])

    def figures(self) -> "dict[str, Figure]":
        """The report's figures of it, by name. Each is drawn when it is shown or saved."""
        from gpu_coda.report.alone import figures_of

        if self.data is None:
            raise InputError("this fit's file does not hold its records; load it by its study")
        ends_km = self.data.sources_km, self.data.stations_km
        return figures_of(Envelope(), self.image, *ends_km, self.data.station_labels, self._measurements)

    def save(self, path: str | Path) -> None:
        """As NetCDF, which `load_envelope_fit` and a study's `envelope.reference` read."""
        path = Path(path)
        if not path.parent.is_dir() or path.is_dir():
            raise InputError(f"{path} cannot be written; name a file in a folder that exists")
        backend = self.image.attrs["backend"]
        attributes = {**stamp("image", {}, backend, digest(self.scattering_per_km)), "method": Envelope.name}
        write_image(path, self.image.assign_attrs(attributes | self.image.attrs))


def _weights(name: str, wanted: ArrayLike | None, fitted: Array, records: int) -> Array:
    """(records, fitted): 1 where a record names that one."""
    if wanted is None:
        return np.zeros((records, len(fitted)))
    named = np.asarray(wanted, object) != None  # noqa: E711  it compares each
    labels = labels_of(name, wanted, records)
    if len(unknown := np.setdiff1d(labels[named], fitted.astype(str))):
        raise InputError(f"{name}: {unknown[0]} was not fitted. Give None for a new one")
    return 1.0 * ((labels[:, None] == fitted.astype(str)) & named[:, None])
