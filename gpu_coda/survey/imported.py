"""Records for residuals that were measured elsewhere."""

from pathlib import Path

from gpu_coda.common.omissions import noting_omissions
from gpu_coda.formats.channel import Channel
from gpu_coda.formats.channel_problems import NO_EVENT_POSITION, NO_STATION_POSITION
from gpu_coda.formats.residual_table import ImportedBand, read_residuals
from gpu_coda.survey.metadata import Metadata
from gpu_coda.survey.record import Record
from gpu_coda.survey.station_matching import place_stations


@noting_omissions()
def read_residual_table(path: Path, metadata: Metadata) -> tuple[list[Record], list[ImportedBand]]:
    """Read residuals, and place their events and stations by name.

    Parameters
    ----------
    path
        The table that data.residuals names.
    metadata
        The study's events and stations.

    Returns
    -------
    records
        One for each pair of event and station. They have no samples.
    bands
        The residuals in each band, by the record's number.
    """
    table = read_residuals(path)
    channels = [Channel(path.name, event=name.event, station=name.station) for name in table.records]
    for channel in channels:
        if event := metadata.event_named(channel.event):
            channel.source = event.position
            channel.origin_s = event.origin_s
            channel.magnitude = event.magnitude
    place_stations(channels, metadata)
    for channel in channels:
        if channel.source is None:
            channel.problem = NO_EVENT_POSITION
        elif channel.site is None:
            channel.problem = NO_STATION_POSITION
    records = [Record([channel], channel.event, channel.problem) for channel in channels]
    return records, table.bands
