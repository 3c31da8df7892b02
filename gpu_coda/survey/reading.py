"""Reading a study's headers into records."""

import logging
import math
import os
from collections.abc import Iterator
from pathlib import Path

from gpu_coda.common.errors import InputError, RecordError
from gpu_coda.common.progress import track
from gpu_coda.formats import gathers, sac
from gpu_coda.formats.catalogue import in_time_order
from gpu_coda.formats.channel import Channel, Position
from gpu_coda.formats.data_settings import DataSettings
from gpu_coda.formats.finding import shown_name
from gpu_coda.formats.streams import NumberedTrace, read_stream
from gpu_coda.survey.continuous import Piece, cut_channels, day_without_events
from gpu_coda.survey.grouping import group_records, name_events
from gpu_coda.survey.metadata import Metadata
from gpu_coda.survey.record import Record

_DEEPEST_KM = 800
_CRUSTAL_KM = 100

_log = logging.getLogger(__name__)


class DepthUnitError(InputError):
    """evdp could be in metres or in km."""


def read_records(files: list[Path], settings: DataSettings, base: Path) -> list[Record]:
    return group_records(read_channels(files, settings, base), settings.components)


def read_channels(files: list[Path], settings: DataSettings, base: Path) -> list[Channel]:
    """With positions, origins and picks from the headers, and over them those of the study's other files."""
    metadata = Metadata.read(settings, base)
    origins_s = [event.origin_s for event in in_time_order(metadata.events.values())]
    common = Path(os.path.commonpath([path.absolute().parent for path in files]))
    wanted = [path for path in files if not day_without_events(path, origins_s)] or files[:1]
    found = [
        one
        for path in track(wanted, "Reading headers")
        for one in _read_file(path, shown_name(path.absolute(), common), settings)
    ]

    cut = [one for one in found if isinstance(one, Channel) and not one.problem]
    header_names = [channel.event for channel in cut]
    headed = {id(channel): channel.source for channel in cut if not channel.shot}
    name_events([channel for channel in cut if channel.source])
    metadata.place_events(cut, header_names)
    _convert_depths(
        [channel for channel in cut if channel.source and channel.source is headed.get(id(channel))],
        settings.depth_unit,
    )

    channels = [one for one in found if isinstance(one, Channel)]
    channels += cut_channels([one for one in found if isinstance(one, Piece)], list(metadata.events.values()))
    readable = [channel for channel in channels if not channel.problem]
    metadata.place_stations(readable)
    metadata.place_picks(readable)
    for channel in readable:
        channel.problem = channel.problem or _position_problem(channel)
    frames = {
        end.local: channel.file
        for channel in readable
        if not channel.problem
        for end in (channel.source, channel.site)
        if end
    }
    if len(frames) > 1:
        raise InputError(
            f"{frames[True]} has a position in a local frame, and {frames[False]} one in latitude and longitude; "
            "give all of them one way in data.events and data.stations"
        )
    return channels


def _read_file(path: Path, name: str, settings: DataSettings) -> list[Channel | Piece]:
    try:
        with path.open("rb") as file:
            head = file.read(512)
        if not head:
            raise RecordError("file is empty")
        if sac.is_sac(head) and path.suffix.lower() not in (".sgy", ".segy", ".su"):
            try:
                return [sac.read_channel(path, name, settings)]
            except RecordError:
                if head[6:7] not in b"DRQM":  # miniSEED whose samples happen to look like SAC's version
                    raise
        found = list(_read_other(path, name, settings))
        if not found:
            raise RecordError("file has no samples")
        return found
    except RecordError as error:
        short = str(error) == "not a waveform file" and path.suffix.lower() == ".sac" and path.stat().st_size < 632
        return [Channel(name, "file is cut short" if short else str(error))]
    except Exception as error:  # whatever a damaged file does to its reader, the rest go on
        _log.debug("%s: %r", path, error)
        return [Channel(name, "file cannot be read")]


def _read_other(path: Path, name: str, settings: DataSettings) -> Iterator[Channel | Piece]:
    stream = read_stream(path, headonly=True)
    if stream and stream[0].stats._format in gathers.FORMATS:
        yield from gathers.gather_channels(stream, path, name)
        return
    for number, trace in enumerate(stream):
        stats = trace.stats
        if "sac" in stats:  # compressed, or as text
            channel = sac.channel_of(sac.plain_headers(stats.sac), name, settings)
            channel.read = NumberedTrace(path, number, channel.start_s, channel.rate_hz)
            yield channel
        elif stats.npts and stats.sampling_rate > 0:
            start_s = stats.starttime.timestamp
            yield Piece(trace.id, stats.sampling_rate, start_s, start_s + stats.npts / stats.sampling_rate, path, name)
    if stream and "mseed" in stream[0].stats and path.suffix not in (".gz", ".bz2") and path.stat().st_size % 128:
        yield Channel(name, "file is cut short")  # what is left of it is still used


def _convert_depths(channels: list[Channel], unit: str) -> None:
    """SAC has held evdp both in metres and in km."""
    depths = sorted(abs(channel.source.depth_km) for channel in channels if channel.source)
    if unit == "auto" and depths:
        deep = depths[math.ceil(0.75 * (len(depths) - 1))]  # so that one wild header does not decide
        if _CRUSTAL_KM < deep <= _DEEPEST_KM:
            raise DepthUnitError(f'evdp is about {deep:g}, in metres or in km; set data.depth_unit to "m" or "km"')
        unit = "m" if deep > _DEEPEST_KM else "km"
        if unit == "m":
            _log.warning("evdp reaches %g, so it is read as metres; data.depth_unit overrides this.", depths[-1])
    for channel in channels if unit == "m" else []:
        assert channel.source
        channel.source = channel.source._replace(depth_km=channel.source.depth_km / 1000)


def _position_problem(channel: Channel) -> str:
    if channel.source is None:
        return "no event position"
    if channel.site is None:
        return "no station position"
    return "" if _on_earth(channel.source) and _on_earth(channel.site) else "impossible position"


def _on_earth(position: Position) -> bool:
    if position.local:
        return True
    return abs(position.first) <= 90 and abs(position.second) <= 360 and -9 <= position.depth_km <= _DEEPEST_KM
