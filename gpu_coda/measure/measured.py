"""A study's measurements in memory, as measurements.h5 holds them."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.measure.coda import CODA
from gpu_coda.measure.fine_envelopes import FineEnvelope
from gpu_coda.measure.measure_settings import band_label
from gpu_coda.measure.measurement import OK, measurements_in, status_column

OTHER_EVENTS = "other_events"
GAIN_PERIODS = "gain_periods"
FINDINGS = (OTHER_EVENTS, GAIN_PERIODS)


@dataclass(frozen=True)
class Band:
    band_hz: tuple[float, float]
    step_s: float
    smooth_s: float
    columns: dict[str, Array]
    """A value for each record, named as in records.csv."""
    counts: Array
    packed: Array
    """Each record's `counts` residuals, end to end."""

    @property
    def label(self) -> str:
        return band_label(*self.band_hz)

    @property
    def centre_hz(self) -> float:
        return sum(self.band_hz) / 2

    @property
    def statuses(self) -> dict[str, Array]:
        """Of every record, for each measurement that was made."""
        return {name: self.columns[status_column(name)] for name in measurements_in(self.columns)}

    def usable(self, measurement: str = CODA.name) -> Array:
        """The numbers of the records that have a measurement."""
        return np.flatnonzero(self.columns[status_column(measurement)] == OK)

    def quality(self, measurement: str) -> Array:
        """To rank records: a coda by its length, then like the others by its strength over the noise."""
        signal_to_noise = self.columns.get(f"{measurement}_signal_to_noise", np.zeros(len(self.counts)))
        strength = np.arctan(np.nan_to_num(signal_to_noise)) / 2
        return strength + self.counts if measurement == CODA.name else strength

    def residuals(self) -> Array:
        """(usable records, windows), padded with NaN."""
        usable = self.columns[status_column(CODA.name)] == OK
        counts = self.counts[usable]
        values = np.full((len(counts), counts.max(initial=0)), np.nan)
        values[np.arange(values.shape[1]) < counts[:, None]] = self.packed[np.repeat(usable, self.counts)]
        return values


class ListedEvent(NamedTuple):
    origin_s: float = np.nan
    """NaN for a shot too."""
    position: Sequence[float] = (np.nan,) * 3
    magnitude: float = np.nan


@dataclass(frozen=True)
class Measurements:
    attributes: dict[str, Any]
    records: dict[str, Array]
    """Columns that do not depend on the band; see docs/formats.md."""
    bands: list[Band]
    example: dict[str, Array]
    findings: dict[str, dict[str, Array]]
    """The columns of each of `FINDINGS`. None, where they were not looked for."""
    envelope: Callable[[int, int], FineEnvelope | None]
    """Reads that of a record in a band, by their numbers."""

    @property
    def settings(self) -> dict[str, Any]:
        """Of the study, when it was measured."""
        return json.loads(self.attributes["settings"])

    @property
    def local(self) -> bool:
        return self.attributes["coordinates"] == "local"

    @property
    def components(self) -> str | None:
        """Those whose energies were summed, if the settings say."""
        return self.settings.get("data", {}).get("components")

    @property
    def in_metres_per_second(self) -> bool:
        """Whether the energies are of ground velocity in that unit."""
        data = self.settings.get("data", {})
        return bool(data.get("remove_response") or data.get("units"))

    @property
    def made(self) -> list[str]:
        """The names of the measurements."""
        return list(self.bands[0].statuses)

    @property
    def clipped_stations(self) -> Array:
        """That of each record that is clipped or saturated."""
        return self.records["station"][self.records.get("clipped", slice(0))]

    def events(self) -> dict[str, ListedEvent]:
        """By name, each as its first record with a measurement has it, or else as any has."""
        records = self.records
        origins_s = np.where(records["shot"], np.nan, records["origin_s"])
        rows = {str(records["event"][row]): row for row in (*range(len(origins_s)), *self.used()[::-1])}
        return {
            name: ListedEvent(
                float(origins_s[row]), records["source_position"][row].tolist(), float(records["magnitude"][row])
            )
            for name, row in rows.items()
            if name
        }

    def used(self) -> Array:
        """The records with any measurement."""
        usable = np.zeros(len(self.records["file"]), bool)
        for band in self.bands:
            for statuses in band.statuses.values():
                usable |= statuses == OK
        return np.flatnonzero(usable)
