"""Sizing the events that a stored envelope image lacks, in its medium and with its sites."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from gpu_coda.common.arrays import Array, digest
from gpu_coda.common.groups import grouped
from gpu_coda.common.omissions import first_names
from gpu_coda.common.variables import read_record
from gpu_coda.envelopes.data import EnvelopeData
from gpu_coda.envelopes.forward import WORST_ERROR, sampling_of
from gpu_coda.envelopes.sizing import sizes_of
from gpu_coda.methods.envelope_prediction import filled, own_part, recorded_log_energies
from gpu_coda.methods.envelope_records import QUANTITY_NAMES, Choices
from gpu_coda.methods.envelope_sites import gain_start_s, plain_name
from gpu_coda.methods.inputs import Inputs
from gpu_coda.transport.engine import Fields, Transport

if TYPE_CHECKING:
    from xarray import Dataset

Sized: TypeAlias = dict[str, Any]
"""One event in one band, as plain data: `key`, `log_size`, `log_error`, `speed_km_s`, and `records`, each a list of
its station, its level's residual and score, and its shape's score."""

MOST_NAMED = 20

_SAME_PLACE_KM = 0.002  # of the median path
_BAD_SHAPE = 2.0  # in standard deviations, of the median record
_BAD_LEVEL = 4.0  # likewise, of a station's mean; and a factor of e at least
_FEWEST_FOR_SHAPE = 3  # records of a station, or it would be blamed for one mislocated event
_LATEST_RECORDS = 10  # of a station, by which it is judged


def stored_stations(image: "Dataset", data: EnvelopeData, origins_s: Array) -> Array:
    """Each record's number among the image's stations, or -1. Of one whose gain has stepped, that at its origin."""
    labels = image["station"].values
    names, starts_s = np.array(list(map(plain_name, labels))), np.array(list(map(gain_start_s, labels)))
    places_km = np.column_stack([image["station_x_km"], image["station_y_km"]])
    reach_km = _SAME_PLACE_KM * np.median(data.distances_km)
    numbers = np.full(len(origins_s), -1)
    for station, (label, place_km) in enumerate(zip(data.station_names, data.station_places_km, strict=True)):
        same = (names == plain_name(label)) & (np.linalg.norm(places_km - place_km[:2], axis=1) <= reach_km)
        in_turn = np.flatnonzero(same)[np.argsort(starts_s[same])]
        if len(in_turn):
            own = data.stations == station
            numbers[own] = in_turn[np.searchsorted(starts_s[in_turn[1:]], origins_s[own], "right")]
    return numbers


def sized_events(
    band: "Dataset", data: EnvelopeData, origins_s: Array, inputs: Inputs, earlier: Mapping[str, Sized]
) -> dict[str, Sized]:
    """Of the events of `data`. One whose records are unchanged is taken from `earlier`."""
    image = own_part(band)
    stations = stored_stations(image, data, origins_s)
    found, wanted = {}, []
    for records in grouped(np.flatnonzero(stations >= 0).tolist(), data.event_labels.__getitem__):
        name = str(data.event_labels[records[0]])
        key = digest(data.energies[records], data.sources_km[records], stations[records])
        found[name] = earlier[name] if earlier.get(name, {}).get("key") == key else {"key": key}
        wanted += records * ("log_size" not in found[name])
    if wanted:
        for name, sized in _sized(image, data.select(wanted), stations[wanted], inputs):
            found[name] |= sized
    return {name: sized for name, sized in found.items() if "log_size" in sized}


def _sized(image: "Dataset", data: EnvelopeData, stations: Array, inputs: Inputs) -> Iterator[tuple[str, Sized]]:
    ends_km = data.sources_km, data.stations_km
    transport = Transport.of(*ends_km, data.delays_s, inputs.grid, inputs.velocity.s_wave)
    fields = Fields(*(filled(image, name) for name in QUANTITY_NAMES))
    sampling = sampling_of(2 * int(image["particles"]), 0)
    arriving = transport.forward_envelopes(inputs.backend, fields, float(image["mean_cosine"]), sampling)
    predicted = recorded_log_energies(
        image, arriving.energy_per_km3, *ends_km, np.eye(image.sizes["station"])[stations]
    )
    residuals = np.where(arriving.relative_error < WORST_ERROR, data.log_energies - predicted, np.nan)
    if not (kept := np.isfinite(residuals).any(axis=1)).any():
        return
    data = data.select(np.flatnonzero(kept))
    variance, spreads = arriving.relative_error[kept] ** 2, read_record(Choices, image).spreads
    sizes = sizes_of(residuals[kept], variance, data.events, spreads)
    speeds_km_s = inputs.velocity.s_wave.speed_km_s(data.sources_km)
    for event, name in enumerate(data.event_names.tolist()):
        own = np.flatnonzero(data.events == event)
        records = [[plain_name(data.station_labels[row]), *(float(part[row]) for part in sizes[2:])] for row in own]
        numbers = sizes.log_sizes[event], sizes.log_errors[event], speeds_km_s[own].mean()
        yield (
            name,
            dict(zip(("log_size", "log_error", "speed_km_s"), map(float, numbers), strict=True), records=records),
        )


def with_new_events(bands: Sequence["Dataset"], sized: Sequence[Mapping[str, Sized]]) -> list["Dataset"]:
    """The bands, with the terms of these events after those of their own."""
    names = sorted(set().union(*sized))
    extended = []
    for band, own in zip(bands, sized, strict=True):
        values = np.array(
            [[own.get(name, {}).get(key, np.nan) for name in names] for key in ("log_size", "log_error", "speed_km_s")]
        )
        added = {
            "event_size": np.exp(values[0]),
            "event_size_log_uncertainty": values[1],
            "event_speed_km_s": values[2],
        }
        variables = {name: ("event", np.r_[band[name].values, more]) for name, more in added.items()}
        labels = np.array([*band["event"].values, *names], object)
        extended.append(band.drop_dims("event").assign(variables).assign_coords(event=labels))
    return extended


def event_misfits(sized: Sequence[Mapping[str, Sized]]) -> dict[str, float]:
    """The median over each event's records in all the bands of their rms misfit, in standard deviations."""
    scores: dict[str, list[float]] = {}
    for band in sized:
        for name, own in band.items():
            scores.setdefault(name, []).extend(np.hypot(shape, level / 2) for _, _, level, shape in own["records"])
    return {name: float(np.median(own)) for name, own in scores.items()}


def bad_fits(sized: Sequence[Mapping[str, Sized]], in_order: Sequence[str], fresh: set[str]) -> Iterator[str]:
    """A sentence on the `fresh` events that fit badly, and on each of their stations that does lately."""
    misfits = event_misfits(sized)
    if bad := [name for name in in_order if name in fresh and misfits[name] > _BAD_SHAPE]:
        yield f"These events fit badly: {first_names(bad, MOST_NAMED)}. Check their places, times and codas."
    by_station: dict[str, dict[str, list[list[float]]]] = {}
    for name in in_order:
        for station, *scores in (record for band in sized for record in band.get(name, {}).get("records", ())):
            if misfits[name] <= _BAD_SHAPE:
                by_station.setdefault(station, {}).setdefault(name, []).append(scores)
    for station, events in by_station.items():
        if not fresh & events.keys():
            continue
        # A record's bands err alike, so they count once.
        latest = np.array([np.mean(own, axis=0) for own in events.values()][-_LATEST_RECORDS:])
        level, score, shape = np.median(latest, axis=0)
        if abs(level) > 1 and abs(score) * min(len(latest), 4) ** 0.5 > _BAD_LEVEL:
            yield f"Station {station} fits badly: its amplitudes are {np.exp(level / 2):.2g} times those expected."
        elif shape > _BAD_SHAPE and len(latest) >= _FEWEST_FOR_SHAPE:
            yield f"Station {station} fits badly: its envelopes are {shape:.1f} standard deviations off in shape."
