"""A window belongs to the event that dominates it, or is dropped."""

import numpy as np
import pytest

from gpu_coda.measure.dominance import DOMINATED
from tests import surveys
from tests.surveys import EVENTS, ORIGIN, records_csv, sac_trace, write_study

SITES = {"NEAR": (46.25, 7.55, 0.0), "MID": (46.45, 7.5, 0.0), "FAR": (46.7, 7.5, 0.0)}
METHODS = ["backprojection", "envelope", "peak_delay"]


def measure_swarm(folder, magnitudes, listed=True, known=None, sites=SITES, p_coda=0.1):
    """Rows by event. `magnitudes` are by origin time; amplitude grows tenfold with each unit."""
    traces = {}
    for name, site in sites.items():
        traces[name] = sac_trace("E1", site, kstnm=name, b=-30.0, **dict.fromkeys(("o", "a", "t0", "evla", "kevnm")))
        distance_km = surveys.distance_km(EVENTS["E1"], site)
        parts = [
            10**magnitude
            * surveys.seismogram(distance_km, 50, -30 - late_s, 130 - late_s, round(9 * magnitude), 0, p_coda=p_coda)
            for late_s, magnitude in magnitudes.items()
        ]
        traces[name].data = sum(parts) + np.random.default_rng(0).normal(0, 0.02, 8000).astype("f4")
    rows = [
        f"at {one_s},{ORIGIN + one_s},46.2,7.5,4,{magnitudes[one_s] if listed else ''}" for one_s in known or magnitudes
    ]
    rows.append(f"alone,{ORIGIN + 9000},46.2,7.5,4,")
    (folder / "e.csv").write_text("\n".join(["event,time,latitude,longitude,depth_km,magnitude", *rows]))
    study = write_study(folder, traces | {"alone.sac": sac_trace(hours=2.5)})
    surveys.measured(study, data__events="e.csv", methods=METHODS)
    return {late_s: [row for row in records_csv(study) if row["event"] == f"at {late_s}"] for late_s in magnitudes}


def statuses(rows, measurement="coda"):
    return {row[f"{measurement}_status"] for row in rows}


@pytest.mark.parametrize("listed", [True, False], ids=["by magnitudes", "by the waveform"])
@pytest.mark.parametrize("small_s", [-5, -1.5, 5, 20])
def test_the_larger_event_keeps_its_coda_and_the_smaller_gets_none(tmp_path, small_s, listed):
    rows = measure_swarm(tmp_path, {0: 2.9, small_s: 0.5}, listed)
    assert len(rows[small_s]) == len(SITES)
    assert "ok" not in statuses(rows[small_s]) | statuses(rows[small_s], "peak_delay")
    if small_s < 0:
        assert statuses(rows[small_s]) == statuses(rows[small_s], "envelope") == {DOMINATED}
    if listed or abs(small_s) > 2:
        assert statuses(rows[0]) == statuses(rows[0], "envelope") == {"ok"}
        assert np.median([float(row["coda_qc_inv"]) for row in rows[0]]) == pytest.approx(surveys.QC_INV, rel=0.15)


@pytest.mark.parametrize("listed", [True, False], ids=["by magnitudes", "by the waveform"])
def test_equal_events_share_no_window(tmp_path, listed):
    rows = measure_swarm(tmp_path, {0: 2.0, 2: 2.1, 60: 2.2, 78: 1.9}, listed)
    assert "ok" not in statuses(rows[0] + rows[2])
    (near,) = (row for row in rows[60] if row["station"] == "NEAR")
    end_s = float(near["coda_start_s"]) + float(near["coda_length_s"])
    assert end_s == pytest.approx(18 + float(near["p_travel_s"]), abs=0.7)
    assert not near["envelope_energy_7"] or np.isnan(float(near["envelope_energy_7"]))


def test_a_larger_event_that_the_catalogue_lacks(tmp_path):
    assert "ok" not in statuses(measure_swarm(tmp_path, {0: 0.5, 5: 2.9}, known=[0])[0])


@pytest.mark.parametrize("known", [None, [0]], ids=["listed", "unlisted"])
def test_the_near_stations_say_whose_coda_the_far_ones_hold(tmp_path, known):
    """Beyond 20 km, the larger event's strong P wave covers the smaller's S wave."""
    sites = {f"S{north_km}": (46.2 + north_km / 111, 7.5, 0.0) for north_km in (3, 8, 14, 22, 28, 35, 42)}
    rows = measure_swarm(tmp_path, {0: 1.5, 6.6: 2.7}, listed=False, known=known, sites=sites, p_coda=3)
    assert "ok" not in statuses(rows[0]) | statuses(rows[0], "envelope")


@pytest.mark.parametrize("late_s", [0, 1, 3])
def test_a_strong_s_wave_without_a_p_wave_is_no_other_event(tmp_path, late_s):
    trace = sac_trace()
    silent = int(50 * (15 + trace.t0 + late_s))
    trace.data[:silent] = np.random.default_rng(0).normal(0, 1e-3, silent)
    row = surveys.measured(write_study(tmp_path, {"a.sac": trace}), coda__start_factor=2.5)["a.sac"]
    assert row["coda_status"] == "ok"
