"""A record's whole envelope: its band energy in a few windows that widen from the direct S wave on."""

from enum import StrEnum
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import RecordError
from gpu_coda.common.settings import Number, Positive, Section, Seed
from gpu_coda.measure.energy import BandEnergy
from gpu_coda.measure.measurement import Measurement, Reading, Tables
from gpu_coda.measure.window_statistics import FEWEST_WINDOWS
from gpu_coda.survey.record import Record

_LONGEST_ONSET_S = 20.0  # by default an envelope is as long as a coda, and the part before that
_DISTURBANCE = 3.0  # a coda that has begun to fall does not rise again by this factor


class EnvelopeSettings(Section):
    length_s: Positive | None = None
    windows: Annotated[int, Field(ge=FEWEST_WINDOWS, le=20)] = 7
    min_signal_to_noise: Annotated[Number, Field(gt=1)] = 1.5
    modes: Annotated[int, Field(ge=1, le=2000)] = 350
    simulation_noise: Annotated[Number, Field(ge=0.005, le=0.5)] = 0.04
    reverberation: bool | Literal["auto"] = "auto"
    reference: Annotated[str, Field(min_length=1)] | None = None
    bands_together: bool = True
    seed: Seed = 0


def window_edges_s(tables: Tables) -> Array:
    """Delays after S. Over 30 s, seven windows end at about 2, 5, 9, 13, 18, 24 and 30 s."""
    settings = tables[EnvelopeWindows.name]
    along = np.linspace(0, 1, settings.windows + 1)
    coda_s = tables["coda"].length_s
    length_s = settings.length_s or coda_s + min(coda_s / 2, _LONGEST_ONSET_S)
    return length_s * (0.42 * along + 0.58 * along**2)


def _lapse_edges_s(delays_s: Array, p_travel_s: float, s_travel_s: float, energy: BandEnergy) -> Array:
    """The first window opens early, for an error in the S time and the filter's spread, but keeps clear of P."""
    edges_s = s_travel_s + delays_s
    edges_s[0] -= min(max(0.5 * delays_s[1], energy.ringing_s), 0.4 * (s_travel_s - p_travel_s))
    return edges_s


class EnvelopeWindows(Measurement):
    name = "envelope"
    settings = EnvelopeSettings
    keys = {"envelope": ("length_s", "windows", "min_signal_to_noise"), "coda": ("length_s",)}
    remedies = {
        "envelope is clipped": "Use a low-gain channel, or raise envelope.length_s.",
        "trace does not cover the envelope": "Cut longer traces, or lower envelope.length_s.",
        "envelope is too near the noise": "Try another band, or lower envelope.length_s.",
        "another event in the envelope": "Lower envelope.length_s to use the part before it.",
    }

    def energy_columns(self, tables: Tables) -> list[str]:
        return [f"envelope_energy_{window + 1}" for window in range(tables[self.name].windows)]

    def columns(self, tables: Tables) -> list[str]:
        return [*self.energy_columns(tables), "envelope_signal_to_noise"]

    def last_s(self, tables: Tables, record: Record) -> float:
        return record.s_travel_s + window_edges_s(tables)[-1]

    def read(self, tables: Tables, record: Record, energy: BandEnergy) -> Reading:
        """The mean square in each window, less the noise. NaN where it is spoilt, disturbed or too faint."""
        delays_s = window_edges_s(tables)
        edges_s = _lapse_edges_s(delays_s, record.p_travel_s, record.s_travel_s, energy)
        means = energy.mean(edges_s[:-1], edges_s[1:])
        _require_enough(means, "envelope is clipped" if energy.clipped else "trace does not cover the envelope")

        middles_s = (edges_s[:-1] + edges_s[1:]) / 2
        noise = energy.noise.at(middles_s)
        # An earlier event's coda is extrapolated, and so less certain than steady noise: it counts twice.
        faint = means <= tables[self.name].min_signal_to_noise ** 2 * (2 * noise - energy.noise.steady)
        past_peak = np.arange(len(means)) > np.nanargmax([*means[: len(means) // 2 + 1], 0.0])
        means[faint | np.logical_or.accumulate(faint & past_peak)] = np.nan
        _require_enough(means, "envelope is too near the noise")
        means[_first_disturbed(means) :] = np.nan
        _require_enough(means, "another event in the envelope")

        energies = (means - noise) * np.diff(edges_s) / np.diff(delays_s)
        return Reading(
            [*energies, energy.signal_to_noise(np.nanmedian(means), np.median(middles_s[np.isfinite(means)]))]
        )


ENVELOPE_WINDOWS = EnvelopeWindows()


class Cut(StrEnum):
    """Why a window has no value."""

    UNCOVERED = "beyond the trace"
    SPOILT = "clipped, or a gap"
    OTHER_EVENT = "another event"
    RISE = "energy rises again"
    NOISE = "near the noise"


def cuts_of(
    kept: Array, delays_s: Array, travel_s: tuple[float, float], energy: BandEnergy, other_event_s: float
) -> list[Cut | None]:
    """For each window of a record that was measured, from what is stored of it. `travel_s` is of P and S.

    A window that `read` left out for none of the reasons that can be seen here was too near the noise.
    """
    edges_s = _lapse_edges_s(delays_s, *travel_s, energy)
    starts_s, ends_s = edges_s[:-1] - energy.ringing_s, edges_s[1:] + energy.ringing_s
    means = energy.recorded(edges_s[:-1], edges_s[1:])
    reached = ends_s > other_event_s
    tail = ~np.logical_or.accumulate(kept[::-1])[::-1]
    least = means[1:][kept[1:]].min(initial=np.inf)
    reasons = {
        Cut.OTHER_EVENT: reached & ~np.logical_or.accumulate(kept & reached),
        Cut.UNCOVERED: (starts_s < energy.first_s) | (ends_s > energy.last_s),
        # The stored envelope still holds what was found to be saturated. That is its loudest part.
        Cut.SPOILT: np.isnan(means) | energy.clipped & ~tail & (means > least),
        Cut.RISE: tail & (means[tail.argmax()] > _DISTURBANCE * least),
    }
    return [
        None if kept[window] else next((cut for cut, holds in reasons.items() if holds[window]), Cut.NOISE)
        for window in range(len(kept))
    ]


def _require_enough(means: Array, problem: str) -> None:
    if np.isfinite(means).sum() < FEWEST_WINDOWS:
        raise RecordError(problem)


def _first_disturbed(means: Array) -> int:
    """The first window that holds a later event, or else their number.

    Diffusive envelopes rise for a long time, so a rise counts only after a fall, or in the later windows.
    A reflection is over by the next window, and an event is not.
    """
    peak = 0.0
    least = np.inf
    for window in np.flatnonzero(np.isfinite(means[1:])) + 1:
        passes = window + 1 < len(means) and means[window + 1] < least
        if means[window] > _DISTURBANCE * least and not passes:
            return int(window)
        peak = max(peak, means[window])
        if means[window] < 0.7 * peak or 2 * window >= len(means) - 1:
            least = min(least, means[window])
    return len(means)
