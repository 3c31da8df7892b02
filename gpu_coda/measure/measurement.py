"""What a measurement declares. A method hands over those that it needs, and one pass makes them all."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.settings import Section
from gpu_coda.measure.energy import BandEnergy
from gpu_coda.survey.record import Record

OK = "ok"

Tables: TypeAlias = Mapping[str, Any]
"""A study's settings: the `Section` of each table, by the table's name."""

Keys: TypeAlias = Mapping[str, Iterable[str]]
"""Some of the study's keys, by table."""


class Reading(NamedTuple):
    """One measurement of one record in one band."""

    values: Sequence[float] | Array
    """One for each of the measurement's columns."""
    residuals: Array | None = None
    """Only the coda has them."""


@dataclass
class BandResult:
    """A record's row of records.csv for one band, and its residuals."""

    columns: dict[str, float | str]
    residuals: Array = field(default_factory=lambda: np.empty(0))


class Measurement(ABC):
    """Gives each record, in each band, the column NAME_status and some columns of numbers."""

    name: str
    settings: type[Section] | None = None
    """Of the study's table that has the measurement's name."""
    keys: Keys
    """Every key that shapes it. When one of them changes, the waveforms are measured again."""
    remedies: Mapping[str, str] = {}
    """What the user can do about each status of its own."""

    @abstractmethod
    def columns(self, tables: Tables) -> Sequence[str]:
        """Their names. Declustering keeps the record whose NAME_signal_to_noise is highest, if there is one."""

    @abstractmethod
    def last_s(self, tables: Tables, record: Record) -> float:
        """The latest lapse time that it needs of a record's trace."""

    @abstractmethod
    def read(self, tables: Tables, record: Record, energy: BandEnergy) -> Reading:
        """Measure one record in one band.

        Raises
        ------
        RecordError
            If the record cannot be used. Its message, of 64 bytes at most, becomes the status.
        """

    def across_bands(self, tables: Tables, results: Sequence[BandResult]) -> Mapping[str, float]:
        """The columns that need all of a record's bands. Each band gets the same values."""
        return {}

    def summary(self, usable: Mapping[str, Array]) -> str:
        """A few words for the console, from one band's columns of the usable records."""
        return ""


def status_column(measurement: str) -> str:
    return f"{measurement}_status"


def measurements_in(columns: Iterable[str]) -> list[str]:
    """The names of the measurements that these columns come from."""
    ending = status_column("")
    return [name.removesuffix(ending) for name in columns if name.endswith(ending)]
