"""SAC files as archives hold them."""

import gzip
import os
import pickle
import shutil

import numpy as np
import pytest

import gpu_coda as gc
from tests import surveys
from tests.surveys import ORIGIN, STUDY, measured, sac_trace, survey_traces, write_study

LENGTH_KM = surveys.distance_km(surveys.EVENTS["E1"], surveys.STATIONS["AAA"])
P_S, S_S = LENGTH_KM / 5.2, LENGTH_KM / 3.0


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return measured(write_study(tmp_path_factory.mktemp("clean"), {"one.sac": sac_trace()}))["one.sac"]


def assert_same(row, clean, tolerance=2e-3):
    assert row["coda_status"] == "ok"
    for name in ("distance_km", "s_travel_s", "coda_qc_inv"):
        assert float(row[name]) == pytest.approx(float(clean[name]), rel=tolerance)


def one(folder, trace, **changes):
    return measured(write_study(folder, {"one.sac": trace}), **changes)["one.sac"]


def test_the_clean_record_has_the_right_geometry(clean):
    assert (float(clean["distance_km"]), float(clean["s_travel_s"])) == pytest.approx((LENGTH_KM, S_S), rel=1e-4)


HEADERS = {
    "only P": {"t0": None},
    "only P and no origin": {"t0": None, "o": None},
    "only S, unlabelled, and no origin": {"a": None, "o": None},
    "both picks and no origin": {"o": None},
    "only an origin": {"a": None, "t0": None},
    "labelled picks": {"a": None, "t0": 9.0, "kt0": "SmS", "o": None, "t3": P_S, "kt3": "IPU0", "t9": S_S, "kt9": "Sg"},
    "P in t0": {"a": None, "o": None, "t0": P_S, "kt0": "P"},
    "S in a": {"a": S_S, "ka": "ES", "t0": None, "o": None},
    "non-zero b and o": {"b": 85.0, "o": 100.0, "a": 100 + P_S, "t0": 100 + S_S},
    "no names": {"kevnm": None, "kstnm": None, "knetwk": None, "kcmpnm": None},
    "depth in metres": {"evdp": 4000.0},
    "a borehole": {"stel": 1400.0, "stdp": 500.0},
}


@pytest.mark.parametrize("case", HEADERS)
def test_headers_in_other_forms_give_the_same_result(tmp_path, clean, case):
    assert_same(one(tmp_path, sac_trace(**HEADERS[case])), clean)


def test_a_pick_header_can_be_named(tmp_path, clean):
    trace = sac_trace(a=None, t0=None, o=None, t5=P_S)
    with pytest.raises(gc.InputError, match=r"no origin time and no pick.*data.p_header"):
        one(tmp_path, trace)
    assert_same(one(tmp_path, trace, data__p_header="t5"), clean)


def test_a_doubtful_depth_unit_is_asked_for(tmp_path):
    with pytest.raises(gc.InputError, match=r"data\.depth_unit"):
        one(tmp_path, sac_trace(event=(46.2, 7.5, 0.4), evdp=400.0))
    assert float(one(tmp_path, sac_trace(event=(46.2, 7.5, 0.4), evdp=400.0), data__depth_unit="m")["distance_km"]) < 7


@pytest.mark.parametrize(
    "longitudes", [(179.98, -179.97), (179.98, 180.03), (359.98, 0.03), (-0.02, 0.03), (287.5, -72.45)]
)
def test_longitudes_in_any_convention(tmp_path, clean, longitudes):
    study = write_study(tmp_path, {"one.sac": sac_trace(evlo=longitudes[0], stlo=longitudes[1])})
    assert_same(measured(study)["one.sac"], clean)
    image = gc.run(study)["backprojection"]
    assert np.ptp(image.longitude.values) < 0.2
    assert image.hits.any()


def test_a_source_above_sea_level_and_stations_outside_the_grid(tmp_path):
    study = write_study(tmp_path, survey_traces() | {"high.sac": sac_trace(event=(46.21, 7.5, -0.6), hours=7)})
    small = {"grid.latitude": [46.19, 46.21], "grid.longitude": [7.49, 7.52], "grid.depth_km": [-1, 20]}
    assert gc.run(study, changes=small)["backprojection"].hits.max() == 10


@pytest.mark.parametrize("form", ["big-endian", "version 7", "version 7, big-endian", "gzip", "text"])
def test_other_forms_of_sac(tmp_path, clean, form):
    study, path, trace = write_study(tmp_path, {"one.sac": sac_trace()}), tmp_path / "data" / "one.sac", sac_trace()
    order = ">" if "big" in form else "<"
    if form.startswith("version 7"):
        trace.nvhdr, trace.evla = 7, 10.0  # the footer's doubles outrank the header's floats
    trace.write(str(path), byteorder="big" if order == ">" else "little", ascii=form == "text")
    if form.startswith("version 7"):
        footer = [0.02, -15, 45, 0, P_S, S_S, *[-12345] * 10, 7.5, 46.2, 7.55, 46.25, -12345, -12345]
        path.write_bytes(path.read_bytes() + np.array(footer, f"{order}f8").tobytes())
    if form == "gzip":
        path.with_suffix(".sac.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    assert_same(next(iter(measured(study).values())), clean)


def test_mixed_sampling_rates_give_one_qc(tmp_path):
    traces = {f"{rate}.sac": sac_trace(rate_hz=rate, hours=hours) for hours, rate in enumerate([10, 40, 128, 2000])}
    rows = measured(write_study(tmp_path, traces), measure__bands_hz=[[2, 4]])
    assert [float(row["coda_qc_inv"]) for row in rows.values()] == pytest.approx([2 * surveys.QC_INV] * 4, rel=0.35)


def events_of(rows):
    return sorted(
        sum(row["event"] == name for row in rows.values()) for name in {row["event"] for row in rows.values()}
    )


@pytest.mark.parametrize("headers", [{}, {"kevnm": None}, {"kevnm": "swarm"}, {"kevnm": None, "o": None}])
def test_events_are_told_apart_whatever_their_names(tmp_path, headers):
    assert events_of(measured(write_study(tmp_path, survey_traces(**headers)))) == [3, 3, 3]


@pytest.mark.parametrize("origin", [0.0, None])
def test_two_events_a_minute_apart_at_one_hypocentre(tmp_path, origin):
    traces = {
        f"{minute}{station}.sac": sac_trace(station=station, hours=minute / 60, seed=minute, o=origin)
        for minute in (0, 1)
        for station in surveys.STATIONS
    }
    rows = measured(write_study(tmp_path, traces))
    assert (events_of(rows), {row["coda_status"] for row in rows.values()}) == ([3, 3], {"ok"})


def test_an_origin_that_differs_by_a_second_is_one_event(tmp_path):
    traces = {
        f"{station}.sac": sac_trace(station=station, hours=lag_s / 3600)
        for lag_s, station in enumerate(surveys.STATIONS)
    }
    assert events_of(measured(write_study(tmp_path, traces))) == [3]


def test_copies_are_used_once(tmp_path):
    traces = {"a.sac": sac_trace(), "b.sac": sac_trace(), "renamed.sac": sac_trace(kstnm="AAA2")}
    traces |= {"neighbour.sac": sac_trace(kstnm="TWIN", seed=1), "strong.sac": sac_trace(kcmpnm="HNZ", seed=2)}
    statuses = {name: row["coda_status"] for name, row in measured(write_study(tmp_path, traces)).items()}
    assert statuses == {
        "a.sac": "ok",
        "b.sac": "duplicate",
        "renamed.sac": "duplicate",
        "neighbour.sac": "ok",
        "strong.sac": "another sensor at the station is used",
    }


@pytest.mark.parametrize(("codes", "components"), [("ZNE", "ZNE"), ("Z12", "ZNE"), ("12", "NE"), ("NE", "E")])
def test_components_are_grouped_by_metadata_and_their_energies_summed(tmp_path, codes, components):
    traces = {f"{9 - number}.sac": sac_trace(kcmpnm=f"HH{code}", seed=number) for number, code in enumerate(codes)}
    traces["5.sac"] = sac_trace(station="BBB", kcmpnm=f"HH{codes[0]}")
    rows = measured(write_study(tmp_path, traces), data__components=components)
    used = [name for name, row in rows.items() if row["coda_status"] == "ok"]
    assert [len(name.split(" + ")) for name in used] == [len(components)]
    assert rows["5.sac"]["coda_status"] == ("a component is missing" if len(components) > 1 else "component not chosen")

    from gpu_coda.store.measurements import read_measurements

    example = read_measurements(tmp_path / "out" / "measurements.h5").example
    coda = (example["lapse_s"] > 8) & (example["lapse_s"] < 24)
    assert np.mean(example["filtered"][coda] ** 2 / example["energy"][coda]) == pytest.approx(
        1 / len(components), rel=0.2
    )


def test_declustering_keeps_the_best_record_of_each_cell_and_station(tmp_path):
    traces = {}
    for number in range(4):
        traces[f"{number}.sac"] = trace = sac_trace(event=(46.2, 7.5, 4.2 + 0.1 * number), hours=number, seed=number)
        trace.data += (0 if number == 2 else 30) * np.random.default_rng(number).normal(size=trace.npts).astype("f4")
    traces |= {"far.sac": sac_trace("E2", hours=8), "other.sac": sac_trace(station="BBB", hours=9)}
    study = write_study(tmp_path, traces)
    rows = measured(study, data__decluster_km=2.0)
    assert {name for name, row in rows.items() if row["coda_status"] == "ok"} == {"2.sac", "far.sac", "other.sac"}
    assert rows["0.sac"]["coda_status"] == "declustered"
    assert gc.run(study, changes={"data.decluster_km": 2.0})["backprojection"].hits.max() == 3


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"a": 0.01, "t0": 0.02}, "picks imply an impossible speed"),
        ({"a": 40.0, "t0": None}, "picks imply an impossible speed"),
        ({"a": S_S, "t0": P_S}, "picks imply an impossible speed"),
        ({"evla": None}, "no event position"),
        ({"stlo": None}, "no station position"),
        ({"stla": 107.0}, "impossible position"),
    ],
)
def test_one_bad_header_is_reported_and_skipped(tmp_path, headers, status):
    rows = measured(write_study(tmp_path, survey_traces() | {"bad.sac": sac_trace(hours=9, **headers)}))
    assert rows.pop("bad.sac")["coda_status"] == status
    assert {row["coda_status"] for row in rows.values()} == {"ok"}


class Trap:
    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_untidy_folders(tmp_path):
    names = ["2021/Évènement 1/UN.SAC", "2021/deux [b]/x", "Trois.Sac", "a/b/c/d/e.BHZ"]
    study = write_study(tmp_path, {name: sac_trace(hours=hours) for hours, name in enumerate(names)})
    data, trap = tmp_path / "data", Trap()
    trap.path = str(tmp_path / "sprung")
    whole = (data / "Trois.Sac").read_bytes()
    strays = {
        ".DS_Store": b"\0\0\0\1Bud1",
        "._Trois.Sac": b"\0\5",
        "Thumbs.db": b"x",
        "notes.txt": b"hello",
        "empty.sac": b"",
    }
    strays |= {"cut.sac": whole[:2000], "stub.sac": whole[:100], "junk.bin": b"not a seismogram" * 99}
    strays["stream.pickle"] = pickle.dumps(["obspy.core.stream", trap], 0)
    for name, content in strays.items():
        (data / name).write_bytes(content)
    (data / "loop").symlink_to(data)
    (data / "broken.sac").symlink_to(data / "gone")
    assert {name: row["coda_status"] for name, row in measured(study).items()} == dict.fromkeys(names, "ok") | {
        "empty.sac": "file is empty",
        "cut.sac": "file is cut short",
        "stub.sac": "file is cut short",
        "junk.bin": "not a waveform file",
        "stream.pickle": "not a waveform file",
        "broken.sac": "file cannot be read",
    }
    assert not (tmp_path / "sprung").exists()
    assert set(measured(study, data__waveforms=["data/2021/*/*.sac", "data/Trois.Sac"])) == {names[0], names[2]}


def test_tables_override_headers(tmp_path):
    clean_rows = measured(write_study(tmp_path / "clean"))
    wrong = {"evla": 10.0, "evdp": 300.0, "stla": None, "a": 0.01, "t0": None, "o": None}
    study = write_study(
        tmp_path,
        survey_traces(**wrong),
        STUDY.replace("[velocity]", 'events = "e.csv"\nstations = "s.csv"\npicks = "p.csv"\n[velocity]'),
    )
    events, picks = ["event,time,latitude,longitude,depth_km"], ["event,station,phase,travel_time_s"]
    for hours, (name, place) in enumerate(surveys.EVENTS.items()):
        events.append(f"{name},{ORIGIN + 3600 * hours},{place[0]},{place[1]},{place[2]}")
        picks += [
            f"{name},{station},P,{surveys.distance_km(place, site) / 5.2}" for station, site in surveys.STATIONS.items()
        ]
    stations = [
        "station,latitude,longitude,elevation_m",
        *(f"{name},{a},{b},{c}" for name, (a, b, c) in surveys.STATIONS.items()),
    ]
    for name, lines in (("e", events), ("p", picks), ("s", stations)):
        (tmp_path / f"{name}.csv").write_text("\n".join(lines))
    for name, row in measured(study).items():
        assert_same(row, clean_rows[name])

    # With no names in the headers, events are found by their times.
    shutil.rmtree(tmp_path / "data")
    write_study(tmp_path, survey_traces(kevnm=None, evla=None), study.read_text())
    assert [row["event"] for row in measured(study).values()] == ["E1"] * 3 + ["E2"] * 3 + ["E3"] * 3


def test_an_infrasound_channel_is_no_seismometer(tmp_path):
    rows = measured(write_study(tmp_path, {"a.sac": sac_trace(kcmpnm="HDF", seed=1), "b.sac": sac_trace()}))
    assert [row["coda_status"] for row in rows.values()] == ["component not chosen", "ok"]


def test_picks_count_whichever_component_they_are_on(tmp_path):
    traces = {
        "z.sac": sac_trace(o=None, t0=None),
        "n.sac": sac_trace(o=None, a=None, t0=S_S + 0.6, kcmpnm="HHN", seed=1),
    }
    traces["e.sac"] = sac_trace(o=None, a=None, t0=None, kcmpnm="HHE", seed=2)
    for components, name in (("Z", "z.sac"), ("E", "e.sac")):
        row = measured(write_study(tmp_path, traces), data__components=components)[name]
        assert (float(row["p_travel_s"]), float(row["s_travel_s"])) == pytest.approx((P_S, S_S + 0.6), abs=1e-3)


@pytest.mark.parametrize("label", ["coda", "IAML"])
def test_a_mark_that_is_no_pick_is_not_taken_for_s(tmp_path, clean, label):
    assert_same(one(tmp_path, sac_trace(t0=7.0, kt0=label)), clean)


@pytest.mark.parametrize("origin", [0.0, None])
def test_a_table_of_some_events_leaves_the_others_alone(tmp_path, origin):
    (tmp_path / "e.csv").write_text(f"event,time,latitude,longitude,depth_km\n1,{ORIGIN},46.2,7.5,4.5\n")
    traces = {
        "1/a.sac": sac_trace(kevnm=None, o=origin),
        "2/b.sac": sac_trace("E2", hours=1 / 60, o=origin),
        "1/c.sac": sac_trace("E3", hours=5, o=origin),
    }
    rows = measured(write_study(tmp_path, traces), data__events="e.csv")
    assert [(row["event"], row["coda_status"]) for row in rows.values()] == [("1", "ok"), ("E3", "ok"), ("E2", "ok")]
