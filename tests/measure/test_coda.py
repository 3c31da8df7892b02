import os

import numpy as np
import pytest

from gpu_coda.measure.smoothing import moving_mean
from gpu_coda.store.measurements import read_measurements
from tests import surveys
from tests.surveys import QC_INV, measured, sac_trace, write_study


def residuals_of(study):
    return read_measurements(study.parent / "out" / "measurements.h5").bands[0].residuals()


def many(count=40, **options):
    return {f"{seed}.sac": sac_trace(seed=seed, hours=seed, **options) for seed in range(count)}


def test_the_known_decay_is_recovered_and_residuals_are_flat(tmp_path):
    study = write_study(tmp_path, many())
    rows = measured(study, coda__decay="sato")
    assert np.mean([float(row["coda_qc_inv"]) for row in rows.values()]) == pytest.approx(QC_INV, rel=0.04)
    residuals = residuals_of(study)
    assert residuals.shape == (40, 80)
    assert residuals.mean(axis=1) == pytest.approx(1, abs=1e-6)
    # The direct S wave, eight times the coda's energy, has not leaked into the first windows.
    assert residuals.mean(axis=0) == pytest.approx(1, abs=0.17)
    assert np.log(residuals).std() == pytest.approx(1 / np.sqrt(4 * 10 / 6), rel=0.2)


def test_a_near_records_direct_wave_stays_out_of_its_coda(tmp_path):
    study = write_study(tmp_path, many(event=(46.25, 7.55, 0.6)))
    measured(study, coda__smooth_s=3.0)
    assert residuals_of(study)[:, 0].mean() == pytest.approx(1, abs=0.15)


def test_an_echo_appears_at_its_lapse_time(tmp_path):
    trace = sac_trace()
    trace.data[(15 + 12) * 50 : (15 + 13) * 50] *= 3
    study = write_study(tmp_path, {"echo.sac": trace})
    start_s = float(measured(study, coda__smooth_s=1.0)["echo.sac"]["coda_start_s"])
    assert start_s == pytest.approx(1.5 * trace.t0, abs=1e-4)
    assert start_s + 0.25 * (residuals_of(study).argmax() + 0.5) == pytest.approx(12.5, abs=0.4)


def test_the_coda_ends_at_twice_the_noise(tmp_path):
    traces = many(12)
    level = np.mean([trace.data[(15 + 14) * 50 : (15 + 16) * 50].var() for trace in traces.values()]) / 3
    for seed, trace in enumerate(traces.values()):
        trace.data += np.sqrt(level) * np.random.default_rng(100 + seed).normal(size=trace.npts).astype("f4")
    rows = measured(write_study(tmp_path, traces), coda__min_correlation=0).values()
    ends_s = [float(row["coda_start_s"]) + float(row["coda_length_s"]) for row in rows if row["coda_status"] == "ok"]
    assert np.median(ends_s) == pytest.approx(14.5, abs=1.5)


@pytest.mark.parametrize(("decay", "steeper"), [("power", True), ("diffusion", False), ("paasschens", False)])
def test_the_reference_decay_changes_qc_as_theory_says(tmp_path, decay, steeper):
    """With a steeper reference curve, less of the decay is left to Qc."""
    study = write_study(tmp_path, {"one.sac": sac_trace()})
    sato = float(measured(study, coda__decay="sato")["one.sac"]["coda_qc_inv"])
    other = measured(study, coda__decay=decay, coda__spreading=2.5, coda__scattering_per_km=0.3)["one.sac"]
    assert (float(other["coda_qc_inv"]) < sato) == steeper


def test_the_moving_mean_is_a_box_that_skips_gaps():
    values = np.random.default_rng(0).random(30)
    assert moving_mean(values, 5)[2:-2] == pytest.approx(np.convolve(values, np.ones(5) / 5, "valid"))
    assert moving_mean(np.array([1, 3, np.nan, 7.0]), 3) == pytest.approx([2, 2, np.nan, 7], nan_ok=True)


def test_st_helens(tmp_path, field_data, command):
    study = tmp_path / "study.toml"
    text = f"[data]\nwaveforms = '{field_data}/st_helens/sac'\n[velocity]\nvp_km_s = 5.2\nvs_km_s = 3.0\n"
    study.write_text(f"{text}[measure]\nbands_hz = [[4, 8]]\n")
    assert command("run", study, "--set", "grid.blocks=[12,12,8]")[0] == 0
    rows = surveys.records_csv(study)
    kept = [float(row["coda_qc_inv"]) for row in rows if row["coda_status"] == "ok"]
    assert (len(rows), len({row["event"] for row in rows})) == (448, 65)
    assert len(kept) >= 300
    assert np.median(kept) == pytest.approx(0.0039, rel=0.2)
    assert "Least squares" in (tmp_path / "out" / "report.html").read_text()


def test_processes_measure_as_one_does(tmp_path, monkeypatch):
    from gpu_coda.common import threads
    from tests.surveys import measured, write_study

    study = write_study(tmp_path)
    alone = measured(study)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    monkeypatch.setattr(threads, "_WORTH_PROCESSES_S", 0)
    monkeypatch.setattr("gpu_coda.study.hearing._CHUNK_RECORDS", 2)
    (tmp_path / "out" / "measurements.h5").unlink()
    assert measured(study) == alone
    homes = list(threads.in_processes(lambda _: os.getpid(), range(4)))
    assert [home == os.getpid() for home in homes] == [True, True, False, False]
