"""The synth stage: waveform files for a study's [synth] table, and the sample studies that have one."""

import glob
import logging
import math
import tempfile
from collections.abc import Iterable
from itertools import chain, groupby
from pathlib import Path

import numpy as np

from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.common.files import replacing, shipped
from gpu_coda.common.groups import grouped
from gpu_coda.common.progress import track
from gpu_coda.common.threads import in_parallel
from gpu_coda.earth.bodies import relative_value
from gpu_coda.formats.catalogue import read_event_table, read_station_table
from gpu_coda.formats.channel import Channel, Segment
from gpu_coda.formats.gathers import write_gather
from gpu_coda.formats.sac import write_channel
from gpu_coda.physics.scattering_pattern import VonKarman
from gpu_coda.study.schema import Study
from gpu_coda.study.site import Site
from gpu_coda.synthetic.effects import Effects
from gpu_coda.synthetic.modulation import Modulation, window_edges_s
from gpu_coda.synthetic.point_scatterers import Simulation
from gpu_coda.synthetic.synth_settings import SynthSettings
from gpu_coda.transport.engine import Fields, Sampling, Transport, require_room

_MOST_RUN_RECORDS = 32
_MANIFEST = ".gpu-coda-synth"
_FIRST_ORIGIN_S = 946_684_800.0  # events with no time are an hour apart from the start of 2000

_log = logging.getLogger(__name__)


def sample_names() -> list[str]:
    return sorted(path.parent.name for path in shipped("data_samples").glob("*/study.toml"))


def copy_sample(name: str, folder: Path) -> Path:
    """Put a sample study in a folder, and return its path. A file that differs is never replaced."""
    sources = sorted((shipped("data_samples") / name).iterdir())
    for source in sources:
        target = folder / source.name
        if target.exists() and (target.is_dir() or target.read_bytes() != source.read_bytes()):
            raise InputError(f"{target} exists and is not the sample's; choose another folder with -o")
    for source in sources:
        if not (folder / source.name).exists():
            with replacing(folder / source.name) as scratch:
                scratch.write_bytes(source.read_bytes())
    return folder / "study.toml"


def synthesise(study: Study, backend: str = "auto", device: int | None = None) -> Path:
    """Fill the study's waveform folder. Only files from an earlier `synth` are replaced."""
    settings, waveforms = study.settings.synth, study.settings.data.waveforms
    if settings is None:
        raise InputError(f"{study.path} has no [synth] table; 'gpu-coda synth galeras' writes a study that has")
    if not isinstance(waveforms, str) or glob.has_magic(waveforms):
        raise InputError(f"{study.path}: for synth, data.waveforms must be one folder")
    folder = study.folder / waveforms
    earlier = _earlier_files(folder)
    events, stations = (
        read_event_table(study.folder / settings.events),
        read_station_table(study.folder / settings.stations),
    )
    available = len(events) * len(stations)
    if (settings.records or 0) > available:
        raise InputError(f"synth.records is {settings.records}, but there are only {available} event-station pairs")
    pairs = np.sort(
        np.random.default_rng(settings.seed).choice(available, settings.records or available, replace=False)
    )
    names, channels = list(stations), []
    for event_number, station_number in zip(*np.divmod(pairs, len(stations)), strict=True):
        event, name = events[event_number], names[station_number]
        origin_s = _FIRST_ORIGIN_S + 3600 * int(event_number) if math.isnan(event.origin_s) else event.origin_s
        file = f"{event_number:04d}.{station_number:03d}.{''.join(filter(str.isalnum, name))}.sac"
        channel = Channel(file, network="SY", station=name.rpartition(".")[2], code="EHZ", event=event.name)
        channel.source, channel.site, channel.origin_s = event.position, stations[name], origin_s
        channels.append(channel)

    sources, sites = np.array([[channel.source, channel.site] for channel in channels], float).transpose(1, 0, 2)
    if sources[0, 3] != sites[0, 3]:
        raise InputError("synth.events and synth.stations must both be geographic, or both in a local frame")
    site = Site.of(
        study,
        sources[:, :3],
        sites[:, :3],
        sites[:, 4],
        np.arange(len(channels)),
        bool(sites[0, 3]),
        study.settings.coda.step_s,
    )
    event_numbers, station_numbers = np.divmod(pairs, len(stations))
    effects = Effects(event_numbers, station_numbers, settings)
    simulation = _simulation(site, settings, effects.radiation(site.stations_km - site.sources_km), backend, device)

    def seismograms(records: list[int]) -> list[Segment]:
        return [effects.apply(record, simulation.seismogram(record)) for record in records]

    # Threads that shared an event would each trace its legs.
    runs = grouped(range(len(channels)), lambda record: (event_numbers[record], record // _MOST_RUN_RECORDS))

    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            segments = track(chain.from_iterable(in_parallel(seismograms, runs)), "Simulating", len(channels))
            _write(Path(scratch), channels, segments, simulation)
            _swap_in(Path(scratch), folder, earlier)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}") from None
    _log.info("Wrote %d synthetic seismograms to %s.", len(channels), folder)
    return folder


def _simulation(
    site: Site, settings: SynthSettings, radiation: Array, backend: str, device: int | None
) -> Simulation | Modulation:
    ends_km = site.sources_km, site.stations_km
    if settings.model == "single":
        return Simulation(*ends_km, site.velocity, site.grid.surface_depth_km, settings, radiation)
    chosen = choose_backend(backend, device)
    p_travel_s = site.velocity.p_wave.times_s(*ends_km)
    s_travel_s = site.velocity.s_wave.times_s(*ends_km)
    delays_s = window_edges_s(s_travel_s, settings)
    require_room(chosen, site.grid, len(s_travel_s), len(delays_s) - 1)
    centres_km = site.grid.centres_km().reshape(*site.grid.shape, 3)
    fields = Fields(
        settings.scattering_per_km * relative_value(settings.bodies, centres_km),
        settings.absorption_per_s * relative_value(settings.bodies, centres_km, "absorption"),
    )
    transport = Transport.of(*ends_km, delays_s, site.grid, site.velocity.s_wave)
    pattern = VonKarman(settings.von_karman_ak, settings.von_karman_order)
    envelopes = transport.envelopes(chosen, fields, Sampling(settings.particles, settings.seed), pattern=pattern)
    return Modulation(delays_s, envelopes.energy_per_km3, p_travel_s, s_travel_s, radiation, settings)


def _write(
    folder: Path, channels: list[Channel], segments: Iterable[Segment], simulation: Simulation | Modulation
) -> None:
    """SAC has no place for a local frame, so such a survey is written as SEG-Y, a file for each shot."""
    for _, numbered in groupby(enumerate(zip(channels, segments, strict=True)), lambda one: one[1][0].event):
        event = dict(numbered)
        first = next(iter(event.values()))[0]
        if first.site and first.site.local:
            write_gather(folder / f"shot{first.file.partition('.')[0]}.sgy", list(event.values()))
            continue
        for record, (channel, segment) in event.items():
            channel.p_pick_s = channel.origin_s + simulation.p_travel_s[record]
            channel.s_pick_s = channel.origin_s + simulation.s_travel_s[record]
            write_channel(folder / channel.file, channel, segment._replace(start_s=channel.origin_s + segment.start_s))


def _earlier_files(folder: Path) -> set[str]:
    if not folder.is_dir():
        return set()
    manifest = folder / _MANIFEST
    ours = set(manifest.read_text("utf-8").splitlines()) if manifest.exists() else set()
    present = {path.name for path in folder.iterdir() if not path.name.startswith(".")}
    if present - ours:
        raise InputError(
            f"{folder} holds {min(present - ours)}, which synth did not write; set data.waveforms to a new folder"
        )
    return present


def _swap_in(scratch: Path, folder: Path, earlier: set[str]) -> None:
    new = {path.name for path in scratch.iterdir()}
    # Listed before they are moved, so that a kill leaves no file that looks like someone else's.
    with replacing(folder / _MANIFEST) as manifest:
        manifest.write_text("\n".join(sorted(new | earlier)), "utf-8")
    for name in new:
        (scratch / name).replace(folder / name)
    for name in earlier - new:
        (folder / name).unlink()
    with replacing(folder / _MANIFEST) as manifest:
        manifest.write_text("\n".join(sorted(new)), "utf-8")
