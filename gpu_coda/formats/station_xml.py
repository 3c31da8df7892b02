"""Saving the rest of a StationXML file, when ObsPy refuses all of it for the sake of one response."""

import copy
import io
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import obspy

from gpu_coda.common.omissions import leave_out
from gpu_coda.formats.obspy_access import in_obspy


def read_without_bad_responses(path: Path) -> Any | None:
    """ObsPy's inventory, in which the channels whose responses cannot be read have none. None if that is no help."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError:
        return None
    refused = []
    for network in root.findall("{*}Network"):
        for station in network.findall("{*}Station"):
            for channel in station.findall("{*}Channel"):
                response = channel.find("{*}Response")
                if response is not None and _read(_alone(root, network, station, channel)) is None:
                    channel.remove(response)
                    codes = network.get("code"), station.get("code"), channel.get("locationCode"), channel.get("code")
                    refused.append(".".join(code or "" for code in codes))
    inventory = _read(root) if refused else None
    if inventory is not None:
        leave_out(path, "response that cannot be read", refused)
    return inventory


def _alone(element: ElementTree.Element, *descendants: ElementTree.Element) -> ElementTree.Element:
    """A copy that holds, of the descendants' kinds, only these."""
    if not descendants:
        return element
    pruned = copy.copy(element)
    pruned[:] = [*(child for child in element if child.tag != descendants[0].tag), _alone(*descendants)]
    return pruned


def _read(root: ElementTree.Element) -> Any | None:
    try:
        with in_obspy():
            return obspy.read_inventory(io.BytesIO(ElementTree.tostring(root)), "STATIONXML")
    except Exception:  # its errors are of any kind
        return None
