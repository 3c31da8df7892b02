"""Telling the shots of gathers apart, by their positions and whatever their files are called."""

from collections import Counter
from collections.abc import Hashable

from gpu_coda.common.groups import grouped
from gpu_coda.formats.channel import Channel

_Shot = list[Channel]


def name_shots(channels: list[Channel]) -> None:
    """Replace each channel's number of record with a name that only its shot has.

    It is that of the file, with the record's number if the file holds several, and with the file's
    ending if another shot would have the same.
    """
    parts = grouped([channel for channel in channels if not channel.problem], _identity)
    in_file = Counter(part[0].file for part in parts)
    shots = _joined(parts)
    short_names = [_name(shot[0], _stem(shot[0]), in_file[shot[0].file] > 1) for shot in shots]
    uses = Counter(short_names)
    taken = Counter[str]()
    names: dict[Hashable, str] = {}
    for shot, name in zip(shots, short_names, strict=True):
        if uses[name] > 1 and in_file[shot[0].file] == 1:
            name = shot[0].file
        taken[name] += 1
        names |= dict.fromkeys(map(_identity, shot), name if taken[name] == 1 else f"{name} ({taken[name]})")
    for channel in channels:
        channel.event = names.get(_identity(channel), _stem(channel))


def _identity(channel: Channel) -> Hashable:
    return channel.file, channel.event, channel.source


def _stem(channel: Channel) -> str:
    folder, slash, name = channel.file.rpartition("/")
    return folder + slash + (name.rpartition(".")[0] or name)


def _name(channel: Channel, stem: str, one_of_several: bool) -> str:
    if not one_of_several:
        return stem
    return f"{stem}:{channel.event or (channel.source.coordinates if channel.source else '')}"


def _joined(parts: list[_Shot]) -> list[_Shot]:
    """One shot may fill a file for each component or spread. A second blow at its place has the same sensors."""
    shots: list[_Shot] = []
    for alike in grouped(parts, lambda part: (part[0].event, part[0].source or part[0].file)):
        first, *others = alike
        shots.append(first)
        sensors = _sensors(first)
        for part in others:
            converted = _stem(part[0]) == _stem(first[0]) and not part[0].file[-1].isdigit()  # in another format
            if converted or sensors.isdisjoint(_sensors(part)):
                first += part
                sensors |= _sensors(part)
            else:
                shots.append(part)
    return shots


def _sensors(shot: _Shot) -> set[Hashable]:
    return {(channel.site, channel.component) for channel in shot}
