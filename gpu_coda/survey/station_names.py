"""Finding what files list under a station's name, however they spell it."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Generic, NamedTuple, TypeVar

from gpu_coda.formats.channel import Channel

Item = TypeVar("Item")


def folded(code: str) -> str:
    """A code without its case and padding. The empty location is often written as dashes, and 7 as 7.0."""
    code = code.strip(" _").rstrip("-").upper()
    number = code.removesuffix(".0")
    return (number.lstrip("0") or "0") if number.isdecimal() else code


class Match(NamedTuple, Generic[Item]):
    item: Item
    network: str
    other_location: bool
    exactness: int
    """How many of the network, the location and the station's very spelling agree."""


class _Listed(NamedTuple, Generic[Item]):
    item: Item
    network: str
    station: str
    location: str | None


class StationIndex(Generic[Item]):
    """Items under names such as STA, NET.STA, NET.STA.LOC.CHA, NET_STA and hypoDD's NETSTA."""

    def __init__(self, named: Iterable[tuple[str, Item]]) -> None:
        self._listed: dict[str, list[_Listed[Item]]] = defaultdict(list)
        for name, item in named:
            self._listed[folded(name)].append(_Listed(item, "", name, None))
            network, *rest = name.split("." if "." in name else "_")
            if rest and rest[0] and ("." in name or len(network) <= 2):
                location = folded(rest[1]) if len(rest) > 1 else None
                self._listed[folded(rest[0])].append(_Listed(item, folded(network), rest[0], location))
            if "." in name and len(rest) == 1 and len(rest[0]) <= 2 < len(network):  # STA.LOC
                self._listed[folded(network)].append(_Listed(item, "", network, folded(rest[0])))

    def matches(self, channel: Channel) -> list[Match[Item]]:
        """Those of the channel's station, at any location, unless they name another network."""
        network = folded(channel.network)
        location = folded(channel.location)
        found = []
        for name in dict.fromkeys((folded(channel.station), folded(channel.network + channel.station))):
            for listed in self._listed.get(name, []):
                if network and listed.network and network != listed.network:
                    continue
                agreements = listed.network == network, listed.location == location, listed.station == channel.station
                other_location = listed.location not in (None, location)
                found.append(Match(listed.item, listed.network, other_location, sum(agreements)))
        return found
