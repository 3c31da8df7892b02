"""The envelopes that one band of a stored image predicts, for any sources and stations."""

from typing import TYPE_CHECKING

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import find_record, read_record
from gpu_coda.envelopes.data import incidence_cosines
from gpu_coda.envelopes.reverberation import reverberate
from gpu_coda.methods.envelope_physics import Physics
from gpu_coda.methods.envelope_records import Sites

if TYPE_CHECKING:
    from xarray import Dataset


def own_part(image: "Dataset") -> "Dataset":
    """One band, without the stations, events and records that only other bands have."""
    own = {"station": "station_gain", "event": "event_size", "record": "record_number"}
    return image.isel({dimension: image[name].notnull().values for dimension, name in own.items()})


def filled(image: "Dataset", quantity: str) -> Array:
    """With a value in every block."""
    stored = image.get(f"{quantity}_filled", image[f"{quantity}_uniform_value"])
    return image[quantity].fillna(stored).values.astype(float)


def recorded_log_energies(
    image: "Dataset", arriving: Array, sources_km: Array, stations_km: Array, of_stations: Array
) -> Array:
    """For sources of unit size, from the (records, windows) energies of scalar transport.

    `of_stations` are (records, the image's stations): the weights of their terms.
    """
    sites = read_record(Sites, image)
    log_arriving = np.log(np.maximum(arriving, 1e-300))
    if physics := find_record(Physics, image):
        log_arriving += physics.log_factors(sources_km, stations_km)
    delays_s = image["window_edges_s"].values
    recorded = reverberate(log_arriving, delays_s, of_stations @ sites.station_ringing, sites.ringing_time_s)
    log_energies = recorded.log_energies + of_stations @ (np.log(sites.station_gain)[:, None] + sites.station_curve)
    if sites.station_incidence is not None and sites.incidence_cosine is not None:
        pairs = zip(incidence_cosines(sources_km, stations_km), of_stations @ sites.station_incidence, strict=True)
        by_angle = np.array([np.interp(cosine, sites.incidence_cosine, own) for cosine, own in pairs])
        log_energies += recorded.mixing[..., 0] * by_angle[:, None]
    return np.where(log_energies > -600, log_energies, -np.inf)
