"""Which of a sensor's channels is the vertical, and which stand for north and east. Dips outrank names."""

import logging
import math
from collections.abc import Hashable

from gpu_coda.common.groups import grouped
from gpu_coda.common.omissions import first_names
from gpu_coda.formats.channel import Channel
from gpu_coda.formats.channel_codes import component_of, counts_from_vertical, is_numbered, sensor_of
from gpu_coda.survey.station_names import folded

_LEAST_VERTICAL_DIP_DEGREES = 60
_MOST_HORIZONTAL_DIP_DEGREES = 30
_TRIAXIAL_DIP_DEGREES = 35.26
_MOST_NAMED = 6

_IMPOSSIBLE = "The dips of %s cannot all be right, so the channels' names are used."
_CONTRADICTED = "The names of %s disagree with their dips, which are used."
_GUESSED = "Nothing says which channel of %s is vertical, so 3 is taken; give dips in data.stations or cmpinc."

_log = logging.getLogger(__name__)


def sensor_key(channel: Channel) -> Hashable:
    """What the components of one instrument at a station share."""
    return folded(channel.location), sensor_of(channel.code), channel.instrument


def is_oblique(channel: Channel) -> bool:
    """Only the sum of such a sensor's three components means anything."""
    return _MOST_HORIZONTAL_DIP_DEGREES < abs(channel.dip_degrees) <= _LEAST_VERTICAL_DIP_DEGREES


def orient(channels: list[Channel]) -> None:
    """Set the component of each seismic channel, and warn of any doubt. Gathers have theirs from trace codes."""
    seismic = [channel for channel in channels if channel.component and not channel.shot]
    doubts: dict[str, set[str]] = {}
    for sensor in grouped(
        seismic, lambda channel: (channel.event, channel.network, channel.station, sensor_key(channel))
    ):
        axes = grouped(sorted(sensor, key=lambda channel: channel.code), _axis)
        letters, doubt = _letters([axis[0] for axis in axes])
        for axis, letter in zip(axes, letters, strict=True):
            for channel in axis:
                channel.component = letter
                channel.dip_degrees = axis[0].dip_degrees
        if doubt:
            doubts.setdefault(doubt, set()).add(f"{sensor[0].station} {sensor_of(sensor[0].code)}".strip())
    for doubt, names in doubts.items():
        _log.warning(doubt, first_names(sorted(names), _MOST_NAMED))


def _axis(channel: Channel) -> Hashable:
    """SAC files may have no code, and only their angles."""
    return channel.code.upper() or repr((channel.dip_degrees, channel.azimuth_degrees))


def _letters(axes: list[Channel]) -> tuple[list[str], str]:
    """The component of each of a sensor's channels, and any doubt."""
    if [axis.code[-1:].upper() for axis in axes] == ["U", "V", "W"] and not any(map(_is_vertical, axes)):
        for axis in axes:
            axis.dip_degrees = _TRIAXIAL_DIP_DEGREES
    if len(axes) == 3 and all(map(is_oblique, axes)):
        return ["Z", "N", "E"], ""
    by_name, doubt = _vertical_by_name(axes)
    upright = [axis for axis in axes if _is_vertical(axis)]
    unknown = [axis for axis in axes if math.isnan(axis.dip_degrees)]
    # Writers that know no better put 0 everywhere, or SEED's dip in cmpinc.
    named = [axis for axis in axes if component_of(axis.code) and not is_numbered(axis.code)]
    two_verticals = len(upright) + (by_name in unknown and by_name in named) > 1
    if two_verticals or (len(axes) > 2 and not upright and not unknown):
        return _with_horizontals(axes, by_name, by_azimuth=False), _IMPOSSIBLE
    if len(unknown) == len(axes):
        return _with_horizontals(axes, by_name, by_azimuth=False), doubt
    vertical = next(iter(upright), by_name if by_name in unknown else None)
    if vertical is None and len(axes) == 3 and len(unknown) == 1:
        vertical = unknown[0]
    contradicted = any((axis.component == "Z") != (axis is vertical) for axis in named)
    return _with_horizontals(axes, vertical, by_azimuth=True), _CONTRADICTED if contradicted else ""


def _is_vertical(channel: Channel) -> bool:
    return abs(channel.dip_degrees) > _LEAST_VERTICAL_DIP_DEGREES


def _vertical_by_name(axes: list[Channel]) -> tuple[Channel | None, str]:
    claimants = [axis for axis in axes if axis.component == "Z"]
    claimants.sort(
        key=lambda axis: (not component_of(axis.code), is_numbered(axis.code), axis.code[-1:].upper() != "Z")
    )
    if not all(is_numbered(axis.code) for axis in axes):
        return next(iter(claimants), None), ""
    if counts_from_vertical(axes[0].network):
        return next((axis for axis in axes if axis.code.endswith("1")), None), ""
    return next(iter(claimants), None), _GUESSED if claimants else ""


def _with_horizontals(axes: list[Channel], vertical: Channel | None, by_azimuth: bool) -> list[str]:
    """The others are N and E: by their azimuths, or their names, or else in the order of their codes."""
    others = [axis for axis in axes if axis is not vertical]
    choices = [[axis.component for axis in others]]
    rotated = any(axis.code.upper().endswith(("R", "T")) and len(axis.code) <= 3 for axis in others)
    if by_azimuth and not rotated and all(math.isfinite(axis.azimuth_degrees) for axis in others):
        choices.insert(0, ["E" if 45 < axis.azimuth_degrees % 180 <= 135 else "N" for axis in others])
    fitting = (choice for choice in choices if "Z" not in choice and len(set(choice)) == len(choice))
    letters = iter(next(fitting, []) or _named_first(others))
    return ["Z" if axis is vertical else next(letters) for axis in axes]


def _named_first(horizontals: list[Channel]) -> list[str]:
    """A channel that is called north or east stays so. A third horizontal is neither."""
    letters = [""] * len(horizontals)
    for number, axis in enumerate(horizontals):
        if axis.component != "Z" and axis.component not in letters and not is_numbered(axis.code):
            letters[number] = axis.component
    free = iter([letter for letter in "NE" if letter not in letters])
    return [letter or next(free, "") for letter in letters]
