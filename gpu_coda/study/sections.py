"""For `check`: the velocity model's P and S against the waveforms, as record sections and as a warning."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import RecordError
from gpu_coda.common.groups import grouped
from gpu_coda.measure.arrivals import REGIONAL_KM, SOIL_KM_S, find_arrivals
from gpu_coda.measure.fine_envelopes import band_pass
from gpu_coda.measure.waveform import load_waveform
from gpu_coda.report.survey_figures import SectionTrace
from gpu_coda.study.guessing import sample
from gpu_coda.survey.record import Record
from gpu_coda.survey.timing import picked_times_s

_MOST_TRACES = 24
_EVENT_SECTIONS = 2
_FEWEST_RECORDS = 3
_MOST_MISFIT = 1.25  # a factor either way
_ROCK_VP_VS = (1.5, 2.1)

_log = logging.getLogger(__name__)


def record_sections(
    records: list[Record], model_s: Array, band_hz: tuple[float, float]
) -> dict[str, list[SectionTrace]]:
    """By title: records of any event, and those of the best recorded events. `model_s` is (records, P and S)."""
    chosen = {"All events": list(range(len(records)))}
    events = sorted(grouped(chosen["All events"], lambda index: records[index].event), key=len, reverse=True)
    if len(events) > 1:
        chosen |= {f"Event {records[event[0]].event}": event for event in events[:_EVENT_SECTIONS] if len(event) > 1}
    return {title: list(_traces(records, indices, model_s, band_hz)) for title, indices in chosen.items()}


def _traces(
    records: list[Record], indices: list[int], model_s: Array, band_hz: tuple[float, float]
) -> Iterator[SectionTrace]:
    """Spread over the distances."""
    distances_km = np.array([records[index].distance_km for index in indices])
    wanted_km = np.linspace(distances_km.min(), distances_km.max(), _MOST_TRACES)
    last_s = 2 * model_s[indices, 1].max()
    for nearest in np.unique(np.abs(distances_km - wanted_km[:, None]).argmin(axis=1)):
        record = records[indices[nearest]]
        with suppress(RecordError):
            waveform = load_waveform(record.lead, record.origin_s, -last_s / 20, last_s)
            samples = waveform.samples
            if band_hz[1] < waveform.rate_hz / 2:
                samples = band_pass(samples, waveform.rate_hz, band_hz)
            picks_s = np.subtract(picked_times_s(record)[1:], record.origin_s)
            yield SectionTrace(record.distance_km, waveform.lapse_s, samples, model_s[indices[nearest]], picks_s)


def warn_of_wrong_speeds(records: list[Record], model_s: Array, figure: Path) -> None:
    """Where the nearer or the farther records have P or S far from the model's, by their picks or their waveforms."""
    indices = sample(range(len(records)))
    records = [records[index] for index in indices]
    distances_km = np.array([record.distance_km for record in records])
    seen_s = _seen_s(records, distances_km, model_s[indices, 1])
    for phase, predicted_s, found_s in zip("PS", model_s[indices].T, seen_s, strict=True):
        timed = np.flatnonzero(found_s > 0)
        ordered = timed[np.argsort(distances_km[timed])]
        for half in np.array_split(ordered, 2 if len(ordered) >= 2 * _FEWEST_RECORDS else 1)[::-1]:
            if len(half) < _FEWEST_RECORDS:
                continue
            typical = half[np.argsort(predicted_s[half] / found_s[half])[len(half) // 2]]
            if not 1 / _MOST_MISFIT < predicted_s[typical] / found_s[typical] < _MOST_MISFIT:
                _log.warning(
                    "[velocity] puts %s at %.3g s at %.3g km, but in the records it comes near %.3g s; see %s.",
                    *(phase, predicted_s[typical], distances_km[typical], found_s[typical], figure),
                )
                break


def _seen_s(records: list[Record], distances_km: Array, model_s: Array) -> tuple[Array, Array]:
    """P and S. Where no S stands out, it is the nearest to the model's `model_s` that rock allows."""
    origins_s = np.array([record.origin_s for record in records])
    _, p_s, s_s = np.array([picked_times_s(record) for record in records]).T - origins_s
    if np.isfinite(p_s + s_s).all():
        return p_s, s_s
    arrivals = find_arrivals(records, origins_s, distances_km, p_s)
    p_s = np.where(arrivals.first_s > 0, arrivals.first_s, np.nan)
    s_s = np.where(np.isnan(s_s) & (distances_km > REGIONAL_KM), arrivals.peak_s, s_s)
    if np.isfinite(arrivals.s_over_p):
        return p_s, np.where(np.isnan(s_s), arrivals.s_over_p * p_s, s_s)
    allowed_s = np.clip(model_s, _ROCK_VP_VS[0] * p_s, _ROCK_VP_VS[1] * p_s)
    return p_s, np.where(np.isnan(s_s) & (distances_km > SOIL_KM_S * p_s), allowed_s, s_s)
