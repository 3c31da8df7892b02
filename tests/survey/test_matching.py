"""What the files of events, stations and picks do to the headers, and what is said of the rest."""

import math

import numpy as np
import obspy
import pytest
from obspy.core import inventory as networks

from gpu_coda.formats import streams
from tests import surveys
from tests.surveys import EVENTS, ORIGIN, STATIONS, records_of, sac_trace, survey_traces, write_study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:obspy")

PLACES = "station,latitude,longitude,elevation_m\n"
BARE = dict.fromkeys(("o", "a", "t0", "evla", "evlo", "evdp", "kevnm"))


def catalogue(*late_s):
    rows = [f"e{number},{ORIGIN + one_s},46.2,7.5,4\n" for number, one_s in enumerate(late_s)]
    return {"e.csv": "event,time,latitude,longitude,depth_km\n" + "".join(rows)}


def write_inventory(path, latitude, **dips_degrees):
    sensors = [networks.Channel(code, "", latitude, 7.5, 0, 0, dip=dip) for code, dip in dips_degrees.items()]
    station = networks.Station("AAA", latitude, 7.5, 0, sensors)
    networks.Inventory([networks.Network("XX", [station])]).write(path, "STATIONXML")


@pytest.mark.parametrize(
    ("files", "latitude"),
    [(["s.csv", "s.xml"], 46.4), (["s.xml", "s.csv"], 46.3), (["s.csv", "RESP"], 46.3), (["RESP"], 46.25)],
)
def test_the_later_file_that_has_a_position_places_a_station(tmp_path, files, latitude):
    write_study(tmp_path, {"a.sac": sac_trace()})
    write_inventory(tmp_path / "s.xml", 46.4)
    response = "B050F03 Station: AAA\nB050F16 Network: XX\nB052F03 Location: ??\nB052F04 Channel: HHZ\n"
    response += "B052F22 Start date: 2020,001\nB052F23 End date: No Ending Time\n"
    response += "B058F03 Stage: 0\nB058F04 Sensitivity: 9\nB058F05 Frequency: 1 HZ\nB058F06 Calibrations: 0\n"
    texts = {"s.csv": PLACES + "XX.AAA,46.3,7.5,0\n", "RESP": response}
    (record,) = records_of(tmp_path, texts, stations=files)
    assert (record.lead.site.first, record.problem) == (latitude, "")


@pytest.mark.parametrize("name", ["aaa", "AAA_", "xx.aaa", "XX.AAA.10", "XX.AAA.--.HH", "AAA.00", "XX_AAA", "XXAAA"])
def test_stations_match_however_they_are_spelt(tmp_path, said, name):
    write_study(tmp_path, {"a.sac": sac_trace(khole="00")})
    files = {
        "s.csv": f"{PLACES}{name},46.3,7.5,0\nYY.AAA,9,9,0\n",
        "p.csv": f"event,station,phase,travel_time_s\ne1,{name},S,3.5\nE1,ZZZ,P,1\nE9,AAA,P,1\nE1,AAA,PmP,9\n",
    }
    (record,) = records_of(tmp_path, files, stations="s.csv", picks="p.csv")
    assert (record.lead.site.first, record.lead.s_pick_s - record.lead.origin_s) == (46.3, 3.5)
    for words in ("no waveform (YY.AAA)", "no waveform (ZZZ)", "no waveform (E9)", "P or S (PmP)"):
        assert words in said()


def test_a_row_for_the_very_location_beats_others_and_a_list_without_elevations_keeps_the_headers(tmp_path):
    write_study(tmp_path, {"a.sac": sac_trace(khole="00")})
    files = {"s.csv": f"{PLACES}XX.AAA.00,46.3,7.5,500\nXX.AAA.10,46.4,7.5,0\n", "station.dat": "AAA 46.5 7.5\n"}
    assert records_of(tmp_path, files, stations="s.csv")[0].lead.site[:3] == (46.3, 7.5, -0.5)
    assert records_of(tmp_path, stations="station.dat")[0].lead.site[:3] == (46.5, 7.5, -0.9)


def test_picks_without_events_go_to_the_right_one_in_a_swarm(tmp_path, said):
    late_s = (0, 3, 7.5)
    write_study(tmp_path, {f"{name}.sac": sac_trace(station=name, **BARE) for name in STATIONS})
    travel_s = {name: surveys.distance_km(EVENTS["E1"], site) / 5.2 for name, site in STATIONS.items()}
    rows = [f"{name},P,{ORIGIN + one_s + travel_s[name]}\n" for one_s in (0, 7.5, 30) for name in STATIONS]
    files = catalogue(*late_s) | {"p.csv": "station,phase,time\n" + "".join(rows)}
    for record in records_of(tmp_path, files, events="e.csv", picks="p.csv"):
        expected_s = math.nan if record.event == "e1" else travel_s[record.lead.station]
        assert record.lead.p_pick_s - record.lead.origin_s == pytest.approx(expected_s, abs=1e-4, nan_ok=True)
    assert "3 × pick that fits no record" in said()


def test_a_waveform_is_read_whatever_its_ending_and_other_files_are_named(tmp_path, said):
    write_study(tmp_path, {"a.txt": sac_trace()})
    assert [record.file for record in records_of(tmp_path, {"data/plot.m": "x = 1;"})] == ["a.txt"]
    assert "1 × file that is no waveform by its ending (plot.m)" in said()


def test_continuous_sac_holds_many_events_across_files(tmp_path):
    whole = sac_trace(rate_hz=10, from_s=-100, to_s=300, **BARE)
    halves = {f"{half}.sac": sac_trace(rate_hz=10, b=-100.0 + 200 * half, **BARE) for half in (0, 1)}
    for half, samples in zip(halves.values(), np.split(whole.data, 2), strict=True):
        half.data = samples
    write_study(tmp_path, halves)
    records = records_of(tmp_path, catalogue(0, 90, 200), events="e.csv")
    assert [record.event for record in records] == ["e0", "e1", "e2"]
    assert np.array_equal(
        records[1].lead.read(ORIGIN.timestamp + 90, ORIGIN.timestamp + 120).samples, whole.data[1900:2200]
    )


def test_a_long_trace_holds_more_than_the_event_of_its_header(tmp_path):
    write_study(tmp_path, {"a.sac": sac_trace(rate_hz=5, to_s=1500, kevnm=None)})
    records = records_of(tmp_path, catalogue(0, 900), events="e.csv")
    assert [(record.event, math.isnan(record.lead.p_pick_s)) for record in records] == [("e0", False), ("e1", True)]


@pytest.mark.parametrize("late_s", [60, 3600])
@pytest.mark.parametrize("name", ["e0", None])
def test_a_catalogue_corrects_a_header_that_is_left_from_an_earlier_event(tmp_path, said, late_s, name):
    write_study(tmp_path, {"a.sac": sac_trace(b=late_s - 15.0, kevnm=name)})
    record = records_of(tmp_path, catalogue(0, late_s), events="e.csv")[-1]
    assert (record.event, record.lead.origin_s, math.isnan(record.lead.p_pick_s)) == (
        "e1",
        (ORIGIN + late_s).timestamp,
        True,
    )
    assert "not in its trace (a.sac)" in said()


@pytest.mark.parametrize("headers", [{}, {"t0": None}], ids=["P and S", "P"])
def test_an_origin_that_the_moveout_contradicts_gives_way(tmp_path, said, headers):
    sites = [(46.2 + north, 7.5, 0.0) for north in (0.05, 0.1, 0.2, 0.3)]
    traces = {
        f"{hours}{number}": sac_trace("E1", site, hours=hours, o=-12.0 * hours, **headers)
        for hours in (0, 1)
        for number, site in enumerate(sites)
    }
    for name, row in surveys.measured(write_study(tmp_path, traces)).items():
        assert float(row["p_travel_s"]) == pytest.approx(
            surveys.distance_km(EVENTS["E1"], sites[int(name[1])]) / 5.2, abs=0.01
        )
    assert "origin time of 1 of the events" in said() and "by +12.0 s" in said()


def test_files_of_events_minutes_apart_are_each_read_once(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    for number in range(6):
        stream = obspy.Stream([trace.to_obspy_trace() for trace in list(survey_traces().values())[:3]])
        for trace in stream:
            trace.stats.starttime += 70 * number
        stream.write(tmp_path / "data" / f"{number}.m", "MSEED")
    places = "".join(f"{name},{site[0]},{site[1]},{site[2]}\n" for name, site in STATIONS.items())
    files = catalogue(*range(0, 420, 70)) | {"s.csv": PLACES + places}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    opened = []
    read_stream = streams.read_stream
    monkeypatch.setattr(streams, "read_stream", lambda path: opened.append(path.name) or read_stream(path))
    surveys.measured(write_study(tmp_path, {}), data__events="e.csv", data__stations="s.csv")
    assert sorted(opened) == [f"{number}.m" for number in range(6)]
