"""Waveforms are read once. Windows and the selection then change without them."""

import shutil

import h5py
import numpy as np
import pytest

from gpu_coda.common.errors import InputError
from gpu_coda.measure import enveloping
from gpu_coda.store.measurements import read_measurements
from tests.survey_files import write_miniseed
from tests.surveys import STUDY, measured, sac_trace, survey_traces, write_study

TEXT = STUDY.replace('["backprojection"]', '["envelope", "qc_kernel"]')
OTHER_WINDOWS = {"envelope__windows": 5, "envelope__length_s": 36, "coda__step_s": 0.5, "qc__length_s": 10}


@pytest.fixture
def study(tmp_path):
    traces = survey_traces()
    for name, trace in traces.items():
        trace.mag = int(name[1]) + 0.1
    return write_study(tmp_path, traces | {"odd.sac": sac_trace(station="CCC", hours=9, evla=None)}, TEXT)


@pytest.fixture
def read(monkeypatch):
    """The files whose samples have been read."""
    files = []
    load = enveloping.load_waveform
    monkeypatch.setattr(enveloping, "load_waveform", lambda one, *span: files.append(one.file) or load(one, *span))
    return files


def numbers(rows):
    names = [name for name in next(iter(rows.values())) if name.startswith(("envelope_energy", "qc_inv", "coda_qc"))]
    return np.array([[float(row[name] or "nan") for name in names] for row in rows.values()])


def test_windows_change_without_the_waveforms(study):
    fresh = measured(study, **OTHER_WINDOWS)
    shutil.rmtree(study.parent / "out")
    measured(study, coda__length_s=15)
    shutil.rmtree(study.parent / "data")
    assert measured(study, **OTHER_WINDOWS) == fresh
    with pytest.raises(InputError, match=r"needed for the change to measure\.bands_hz"):
        measured(study, measure__bands_hz=[[2, 4]])
    with pytest.raises(InputError, match=r"needed for the change to data\.waveforms"):
        measured(study, data__waveforms="a slip")


def test_what_was_never_read_needs_the_waveforms(study):
    measured(study, select__stations=["AAA"])
    shutil.rmtree(study.parent / "data")
    with pytest.raises(InputError, match="holds too little of 6 records"):
        measured(study)


def test_the_catalogue_may_go_with_the_waveforms(tmp_path):
    study = write_miniseed(tmp_path, "events")
    measured(study)
    shutil.rmtree(tmp_path / "data")
    assert {row["coda_length_s"] for row in measured(study, coda__length_s=10).values()} == {"10"}


def test_damaged_envelopes_are_made_again(study, read):
    measured(study)
    path = study.parent / "out" / "measurements.h5"
    with h5py.File(path) as file:
        place = file["envelopes/0/drops"].id.get_chunk_info(0).byte_offset
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)
    read.clear()
    measured(study)
    assert len(read) == 9


def test_a_station_too_slow_for_every_band_is_not_dead(tmp_path):
    traces = survey_traces() | {f"E{n + 1}.AAA.sac": sac_trace(f"E{n + 1}", rate_hz=10.0, hours=n) for n in range(3)}
    assert measured(write_study(tmp_path, traces))["E1.AAA.sac"]["coda_status"] == "band reaches Nyquist"


def test_only_new_and_changed_files_are_read(study, read):
    measured(study)
    read.clear()
    write_study(study.parent, {"more/new.sac": sac_trace(hours=5), "E1.BBB.sac": sac_trace("E1", "BBB", seed=7)}, TEXT)
    added = measured(study)
    assert sorted(read) == ["E1.BBB.sac", "more/new.sac"]
    shutil.rmtree(study.parent / "out")
    np.testing.assert_allclose(numbers(added), numbers(measured(study)), rtol=1e-3)


def test_a_longer_window_reads_further(tmp_path, read):
    study = write_study(tmp_path, {"long.sac": sac_trace(to_s=400)}, TEXT)
    measured(study)
    stored = read_measurements(tmp_path / "out" / "measurements.h5")
    assert stored.envelope(0, 0).end_s - stored.records["origin_s"][0] < 300
    read.clear()
    measured(study, envelope__length_s=350)
    assert read == ["long.sac"]


def test_the_stored_envelope_is_the_energy_from_before_p_to_its_end(tmp_path):
    def power(lapse_s):
        return 1e-5 + (lapse_s > 2) * np.exp(-0.2 * lapse_s)

    trace = sac_trace()
    lapse_s = -15 + np.arange(3000) / 50
    trace.data = (np.sqrt(2 * power(lapse_s)) * np.sin(2 * np.pi * 5.7 * lapse_s)).astype("f4")
    measured(write_study(tmp_path, {"tone.sac": trace}))
    stored = read_measurements(tmp_path / "out" / "measurements.h5")
    envelope = stored.envelope(0, 0)
    edges_s = envelope.edges_s(stored.records["origin_s"][0])
    assert edges_s[0] < -10 and edges_s[-1] > 44
    for from_s in (-9, 10, 38):
        mean = envelope.values[(edges_s[:-1] >= from_s) & (edges_s[1:] <= from_s + 2)].mean()
        assert mean == pytest.approx(power(from_s + 1), rel=0.03)


@pytest.mark.parametrize(
    ("key", "value", "expected"),
    [
        ("stations", ["aaa", "XX.B*"], "E1.AAA E1.BBB E2.AAA E2.BBB E3.AAA E3.BBB"),
        ("exclude_stations", ["?[AC]?"], "E1.BBB E2.BBB E3.BBB"),
        ("events", "E2", "E2.AAA E2.BBB E2.CCC"),
        ("exclude_events", ["E1", "E3"], "E2.AAA E2.BBB E2.CCC"),
        ("dates", ["2021-03-14T02:30", "2021-03-14"], "E3.AAA E3.BBB E3.CCC odd"),
        ("dates", [2020, "2021-03-14T03:00+01:00"], "E1.AAA E1.BBB E1.CCC"),
        ("magnitudes", [2.1, 2.1001], "E2.AAA E2.BBB E2.CCC odd"),
        ("depths_km", [0, 3], "E3.AAA E3.BBB E3.CCC odd"),
        ("distances_km", [0, 8.3], "E1.CCC E2.CCC E3.BBB odd"),
    ],
)
def test_counts_speak_of_what_is_selected(study, said, key, value, expected):
    """odd.sac has no hypocentre, and is listed unless something else is known to rule it out."""
    rows = measured(study, **{f"select__{key}": value})
    assert " ".join(name.removesuffix(".sac") for name in rows) == expected
    assert f"Selected {len(rows)} of 10 records" in said()
    assert f"of {len(rows)} records" in said().splitlines()[-2]


def test_a_selection_loses_no_envelope(study):
    everything = measured(study)
    shutil.rmtree(study.parent / "data")
    assert len(measured(study, select__stations=["AAA"])) == 3
    assert measured(study) == everything


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"select__stations": ["ZZZ"]}, "select.stations leaves no record; the survey has names like 'AAA'"),
        ({"select__magnitudes": [5, 6]}, "the survey's run from 1.1 to 3.1"),
        ({"select__events": ["E1"], "select__depths_km": [6, 7]}, r"\[select\] leaves no record"),
        ({"select__dates": ["14/03/2021", "2022"]}, "select.dates: write 14/03/2021 as"),
        ({"select__dates": ["2022", "2021"]}, "the first date must come before"),
    ],
)
def test_an_empty_or_unreadable_selection_is_refused(study, changes, message):
    with pytest.raises(InputError, match=message):
        measured(study, **changes)


def test_a_name_that_matches_nothing_is_pointed_out(study, said):
    measured(study, select__exclude_stations=["BBD"])
    assert "no record matches 'BBD'. Did you mean 'BBB'?" in said()
