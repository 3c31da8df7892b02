"""The surveys of tests/surveys.py in formats other than SAC."""

import struct

import numpy as np
import obspy
from obspy.core import event as quakes
from obspy.core import inventory as networks

from tests import surveys
from tests.surveys import EVENTS, ORIGIN, STATIONS, STUDY, survey_traces


def catalogue():
    events = []
    for hours, (name, place) in enumerate(EVENTS.items()):
        origin = quakes.Origin(time=ORIGIN + 3600 * hours, latitude=place[0], longitude=place[1], depth=1000 * place[2])
        picks = [
            quakes.Pick(
                time=origin.time + surveys.distance_km(place, site) / speed_km_s,
                phase_hint=phase,
                waveform_id=quakes.WaveformStreamID("XX", station, "", "HHZ"),
            )
            for station, site in STATIONS.items()
            for phase, speed_km_s in (("P", 5.2), ("S", 3.0))
        ]
        events.append(quakes.Event(resource_id=f"smi:example/{name}", origins=[origin], picks=picks))
    return quakes.Catalog(events)


def inventory():
    """Each station stood a degree away until 2020."""
    stations = []
    for name, (latitude, longitude, elevation_m) in STATIONS.items():
        for shift, years in ((0, (2020, 2030)), (1, (2000, 2020))):
            epoch = {"start_date": obspy.UTCDateTime(years[0], 1, 1), "end_date": obspy.UTCDateTime(years[1], 1, 1)}
            response = networks.Response.from_paz(
                [0j, 0j],
                [-4.4 + 4.4j, -4.4 - 4.4j],
                1e6,
                stage_gain_frequency=10,
                normalization_frequency=10,
                output_units="COUNTS",
            )
            sensor = networks.Channel(
                "HHZ", "", latitude + shift, longitude, elevation_m, 0, response=response, **epoch
            )
            stations.append(networks.Station(name, latitude + shift, longitude, elevation_m, [sensor], **epoch))
    return networks.Inventory([networks.Network("XX", stations)])


def write_miniseed(folder, layout):
    stream = obspy.Stream([trace.to_obspy_trace() for trace in survey_traces().values()])
    (folder / "data").mkdir(parents=True)
    if layout == "events":
        for number in range(3):
            stream[3 * number : 3 * number + 3].write(folder / "data" / f"event{number}.mseed", "MSEED")
    else:
        for station in STATIONS:
            days = folder / "data" / "2021" / "XX" / station / "HHZ.D"
            days.mkdir(parents=True)
            stream.select(station=station).write(days / f"XX.{station}..HHZ.D.2021.{ORIGIN.julday:03d}", "MSEED")
            (days / f"XX.{station}..HHZ.D.2021.200").write_bytes(b"a day with no event is never opened")
    inventory().write(folder / "data" / "stations.xml", "STATIONXML")
    catalogue().write(folder / "data" / "events.xml", "QUAKEML")
    (folder / "study.toml").write_text(
        STUDY.replace("[velocity]", 'events = "data/events.xml"\nstations = "data/stations.xml"\n[velocity]')
    )
    return folder / "study.toml"


def write_hammer_survey(folder, feet=False):
    """SEG-Y packed by hand: 8 shots into 12 geophones, in ground where S travels at 200 m/s."""
    folder.mkdir(parents=True)
    unit_m, content = 0.3048 if feet else 1, bytearray(b" " * 3200 + bytes(400))
    struct.pack_into(">hhhhh", content, 3216, 500, 0, 4000, 0, 5)
    struct.pack_into(">h", content, 3254, 2 if feet else 1)
    for shot in range(8):
        for geophone in range(12):
            source_m, site_m = (
                (500_000 - 20 + 9 * shot, 4_100_006),
                (500_000 + 4 * geophone, 4_100_000 - 3 * (geophone % 3)),
            )
            header = bytearray(240)
            struct.pack_into(">ii", header, 8, 101 + shot, geophone + 1)
            struct.pack_into(
                ">hhiiiih", header, 68, 1, -100, *(round(100 * metres / unit_m) for metres in (*source_m, *site_m)), 1
            )
            struct.pack_into(">hh", header, 114, 4000, 500)
            # An earthquake's record, 30 times as fast and at 450 times less distance.
            scaled_km = 0.45 * np.hypot(*np.subtract(source_m, site_m))
            content += (
                header
                + surveys.seismogram(scaled_km, 2000, 0, 2, 100 * shot + geophone, scale=1 / 30).astype(">f4").tobytes()
            )
    (folder / "line 1.SGY").write_bytes(content)
