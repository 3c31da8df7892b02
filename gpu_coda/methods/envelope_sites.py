"""Site amplification against frequency, from a stored envelope image."""

import difflib
import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.envelopes.amplification import Reference, reference_of
from gpu_coda.survey.select_settings import moment_s

if TYPE_CHECKING:
    from xarray import Dataset

_PERIOD = re.compile(
    r"( from \d{4}-\d\d-\d\dT[\d:]{8})?( \(\d+\))?$"
)  # as Inputs.stations marks a station that has changed


def by_band(bands: Sequence["Dataset"], name: str) -> Array:
    """With the bands as the last axis."""
    return np.stack([band[name].values for band in bands], axis=-1)


def has_spectra(bands: Sequence["Dataset"]) -> bool:
    """Images of version 0.4 lack what Q, the sites and the sources are made from."""
    return "mean_size_log_uncertainty" in bands[0]


def require_named(key: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        close = difflib.get_close_matches(name, known, n=1) or sorted(known)[:1]
        raise InputError(
            f"spectra.{key}: {name} has no usable envelope. Names are written as in records.csv: {close[0]}"
        )


def plain_name(station: str) -> str:
    return _PERIOD.sub("", station)


def gain_start_s(station: str) -> float:
    found = _PERIOD.search(station)
    return moment_s(found[1].removeprefix(" from ")) if found and found[1] else -np.inf


def reference_mask(stations: Array, wanted: Sequence[str]) -> Array:
    """All of them, if none is wanted. A name may have its network before it."""
    plain = list(map(plain_name, stations))
    names = [name if name in plain else name.rpartition(".")[2] for name in wanted]
    for name in names:
        require_named("reference_stations", name, plain)
    return np.isin(plain, names or plain)


class Amplification(NamedTuple):
    """Of amplitude, over (stations, bands)."""

    stations: Array
    factors: Array
    log_errors: Array
    reference: Reference

    @classmethod
    def of(cls, bands: Sequence["Dataset"], reference_stations: Sequence[str]) -> Self:
        stations = bands[0]["station"].values
        log_gains = np.log(by_band(bands, "station_gain"))
        reference = reference_of(log_gains, reference_mask(stations, reference_stations))
        variances, weights = by_band(bands, "station_gain_log_uncertainty") ** 2, reference.weights[:, None]
        variances = variances * (1 - 2 * weights) + np.nansum(weights**2 * variances, axis=0)
        return cls(stations, np.exp((log_gains - reference.log_levels) / 2), np.sqrt(variances.clip(0)) / 2, reference)
