"""What only the whole network can tell of a record: whose energy it holds, and whether its station has changed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.groups import grouped
from gpu_coda.measure.aligned import Aligned
from gpu_coda.measure.decay import SECOND_EVENT
from gpu_coda.measure.dominance import lost_spans
from gpu_coda.measure.earlier_codas import Quiet, fading_noises
from gpu_coda.measure.energy import Interference, LostSpan, Noise
from gpu_coda.measure.enveloping import Enveloper
from gpu_coda.measure.fine_envelopes import RecordEnvelopes, ringing_s
from gpu_coda.measure.gain_periods import Period, gain_periods
from gpu_coda.measure.other_events import OtherEvent, find_other_events
from gpu_coda.measure.saturation import without_saturation
from gpu_coda.measure.waveform import DEAD_TRACE
from gpu_coda.survey.record import Record
from gpu_coda.survey.timing import frame_around, in_km, positions

DEAD_STATION = "station is dead"

_BINS_IN_CODA = 64
_MOST_BINS = 1000
_LEAST_VARIANCE = 0.05  # of a bin: however wide the band, a real envelope has bumps of its own
_MOST_LEAD_BINS = 128


@dataclass
class Network:
    """Records are counted as they were given to `compare_records`."""

    envelopes: list[RecordEnvelopes]
    """Without what is saturated or dead."""
    interference: list[list[Interference]]
    """By record and band."""
    other_events: list[tuple[Record, OtherEvent]] = field(default_factory=list)
    """Each with a record of the event in whose coda it comes."""
    periods: list[list[Period]] = field(default_factory=list)
    """Of each station that has changed, or been dead."""


def compare_records(
    enveloper: Enveloper,
    records: Sequence[Record],
    envelopes: Sequence[RecordEnvelopes],
    coda_s: float,
    last_s: Callable[[Record], float],
) -> Network:
    """Compare a survey's records with each other.

    Parameters
    ----------
    enveloper
        That which made the envelopes.
    records, envelopes
        Those with a problem take no part. Nor do shots, which no other event disturbs and which have no dates.
    coda_s
        The length of a coda, which sets the scale of time.
    last_s
        Gives the latest lapse time that will be measured.
    """
    bands = len(enveloper.settings.bands_hz)
    network = Network(without_saturation(records, envelopes), [[Interference()] * bands for _ in records])
    heard = [any(one.bands) or one.problem == DEAD_TRACE for one in envelopes]
    rows = np.flatnonzero([heard[row] and not (one.problem or one.lead.shot) for row, one in enumerate(records)])
    if not len(rows):
        return network
    taking_part = [records[row] for row in rows.tolist()]
    reach_s = max(last_s(record) - record.s_travel_s for record in taking_part)
    step_s = max(coda_s / _BINS_IN_CODA, min(map(ringing_s, enveloper.settings.bands_hz)) / 3, reach_s / _MOST_BINS)
    aligned = _blank(taking_part, bands, step_s, max(reach_s, 2 * coda_s) + coda_s / 2)
    lost, quiets = _fill(aligned, enveloper, taking_part, [network.envelopes[row] for row in rows], last_s)
    noises = fading_noises(quiets, aligned.by_event, aligned.late_decays_per_s)
    aligned = replace(aligned, noise=_noise_in_bins(aligned, noises))
    findings = find_other_events(aligned)

    ends_s = aligned.s_travel_s + step_s * (findings.ends - aligned.lead)
    for band, (number, row) in product(range(bands), enumerate(rows)):
        spans = lost.get((band, number), [])
        if findings.ends[band, number] < aligned.energy.shape[-1]:
            spans.append(LostSpan(float(ends_s[band, number]), math.inf, SECOND_EVENT))
        network.interference[row][band] = Interference(spans, Noise(*noises[band, number].tolist()))
    network.other_events = [(taking_part[aligned.by_event[one.event][0]], one) for one in findings.events]

    origins_s = np.array([record.origin_s for record in taking_part])
    if np.ptp(origins_s) > coda_s:  # simulations give every event one origin time
        _add_periods(network, rows, gain_periods(aligned, findings.ends, origins_s))
    return network


def _add_periods(network: Network, rows: Array, stations: list[list[Period]]) -> None:
    for station in stations:
        periods = [period._replace(records=rows[period.records]) for period in station]
        dead = [row for period in periods if math.isnan(period.gain) for row in period.records]
        if dead or len(periods) > 1:
            network.periods.append(periods)
        for row in dead:
            network.envelopes[row] = RecordEnvelopes(network.envelopes[row].problem or DEAD_STATION)


def _blank(records: list[Record], bands: int, step_s: float, reach_s: float) -> Aligned:
    p_travel_s, s_travel_s = np.array([(record.p_travel_s, record.s_travel_s) for record in records]).T
    lead = min(math.ceil((s_travel_s - p_travel_s).max() / step_s), _MOST_LEAD_BINS)
    shape = bands, len(records), lead + math.ceil(reach_s / step_s)
    frame = frame_around(records)
    sources_km, stations_km = (in_km(ends, frame) for ends in positions(records))
    return Aligned(
        step_s=step_s,
        lead=lead,
        energy=np.full(shape, np.nan, np.float32),
        noise=np.zeros(shape, np.float32),
        log_units=np.full(shape[:2], np.nan),
        samples=np.zeros(shape[:2]),
        events=_numbered([record.event for record in records]),
        stations=_numbered([record.station_key for record in records]),
        sources_km=sources_km,
        stations_km=stations_km,
        p_travel_s=p_travel_s,
        s_travel_s=s_travel_s,
    )


def _numbered(keys: Sequence[object]) -> Array:
    numbers = np.empty(len(keys), int)
    for number, alike in enumerate(grouped(range(len(keys)), keys.__getitem__)):
        numbers[alike] = number
    return numbers


def _fill(
    aligned: Aligned,
    enveloper: Enveloper,
    records: list[Record],
    envelopes: list[RecordEnvelopes],
    last_s: Callable[[Record], float],
) -> tuple[dict[tuple[int, int], list[LostSpan]], Array]:
    """Put in the energies and steady noises. Returns the spans lost to listed events, and each `Quiet`."""
    bands, _, bins = aligned.energy.shape
    lost = {}
    quiets = np.full((bands, len(records), len(Quiet._fields)), np.nan)
    delays_s = aligned.step_s * (np.arange(bins + 1) - aligned.lead)
    for event in aligned.by_event:
        cells = [(band, row) for row in event.tolist() for band, one in enumerate(envelopes[row].bands) if one]
        heard = [(records[row], enveloper.energy(records[row], envelopes[row], band)) for band, row in cells]
        for cell, (record, energy), spans in zip(cells, heard, lost_spans(heard, last_s), strict=True):
            if spans:
                lost[cell] = spans
            energy.interference = Interference(spans)
            edges_s = record.s_travel_s + delays_s
            means = np.where(edges_s[1:] > record.p_travel_s, energy.mean(edges_s[:-1], edges_s[1:]), np.nan)
            unit = max(np.fmax.reduce(means, initial=0.0), energy.noise_level, 1e-280)
            samples_per_s = (energy.band_hz[1] - energy.band_hz[0]) * envelopes[cell[1]].components
            aligned.energy[cell] = means / unit
            aligned.noise[cell] = energy.noise_level / unit
            aligned.log_units[cell] = math.log(unit)
            aligned.samples[cell] = 1 / (1 / (samples_per_s * aligned.step_s) + _LEAST_VARIANCE)
            quiets[cell] = Quiet.of(energy, samples_per_s)
    return lost, quiets


def _noise_in_bins(aligned: Aligned, noises: Array) -> Array:
    lapse_s = aligned.s_travel_s[:, None] + aligned.delays_s
    in_bins = np.empty_like(aligned.noise)
    for band, (fields, log_units) in enumerate(zip(noises, aligned.log_units, strict=True)):
        in_bins[band] = np.nan_to_num(Noise(*fields.T[..., None]).at(lapse_s) / np.exp(log_units)[:, None])
    return in_bins
