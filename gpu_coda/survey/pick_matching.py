"""Giving channels the picks of their event and station."""

import math

from gpu_coda.formats.catalogue import Pick
from gpu_coda.formats.channel import Channel
from gpu_coda.survey.metadata import Metadata, PickKey, warn_if_none_match


def place_picks(channels: list[Channel], metadata: Metadata) -> None:
    """Set the picks of channels whose events are named. A pick with the network in its name overrides."""
    used = set()
    for channel in channels:
        for station in (channel.station, f"{channel.network}.{channel.station}"):
            for phase in "PS":
                if pick := metadata.picks.get(PickKey(channel.event, station, phase)):
                    used.add(_label(pick))
                    _apply(pick, channel)
    offered = {_label(pick) for pick in metadata.picks.values()}
    wanted = [_label(channel) for channel in channels[:1]]
    warn_if_none_match("the picks", offered, used, wanted)


def _label(one: Pick | Channel) -> str:
    return f"{one.event} {one.station}"


def _apply(pick: Pick, channel: Channel) -> None:
    time_s = pick.time_s if pick.absolute else pick.time_s + channel.origin_s
    if pick.phase == "P":
        channel.p_pick_s = time_s
    else:
        channel.s_pick_s = time_s
    if math.isnan(time_s):
        channel.problem = "a travel time but no origin time"
