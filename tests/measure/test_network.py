"""What comparing records finds, on surveys whose every energy is known."""

import csv
import shutil
from datetime import timedelta

import numpy as np
import pytest

from scripts.aftershock_surveys import START, Survey

STEPS = {1: (12, 3.0), 2: (17, 1 / 3)}  # by station: the first event of the new gain, and its factor on energy
DEAD = (3, range(6, 9))


def table(folder, name):
    with (folder / "out" / f"{name}.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def aftershocks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("aftershocks")
    survey = Survey(events=24, stations=14, aftershocks=0.7)
    return folder, survey, *survey.windows(folder)


def test_codas_end_before_aftershocks_that_nothing_lists(aftershocks):
    *_, energies, excess = aftershocks
    kept = np.isfinite(energies)
    assert (excess > 0.2).mean() > 0.15
    assert (excess[kept] > 0.2).mean() < 0.02
    assert kept.mean() > 0.6


def test_a_far_larger_event_soon_after_s_is_found_though_it_sets_the_records_level(tmp_path):
    survey = Survey(events=24, stations=14, seed=2, aftershocks=0.3, added=(100, 10_000))
    energies, excess = survey.windows(tmp_path, coda__length_s=60, envelope__length_s=30)
    kept = np.isfinite(energies)
    assert (excess[kept] > 0.2).mean() < 0.003
    assert kept.mean() > 0.6


def test_the_events_found_are_listed_with_their_times(aftershocks):
    folder, survey, *_ = aftershocks
    errors_s = {}
    for row in table(folder, "other_events"):
        event = int(row["in_coda_of"])
        errors_s.setdefault(event, []).append(abs(float(row["delay_s"]) - survey.delays_s[event]))
    nearest_s = [min(errors_s.get(event, [np.inf])) for event in np.flatnonzero(np.isfinite(survey.delays_s))]
    assert np.percentile(nearest_s, 75, method="lower") < 1.5


def test_residuals_end_before_them_too(aftershocks):
    _, survey, *_ = aftershocks
    records, (band,) = survey.measurements.records, survey.measurements.bands
    ends_s = band.columns["coda_start_s"] + band.columns["coda_length_s"] - records["s_travel_s"]
    beyond_s = ends_s - np.where(survey.rises > 1, survey.delays_s, np.nan)[records["event"].astype(int)]
    assert np.mean(beyond_s[np.isfinite(beyond_s)] > 1.5) < 0.1


@pytest.mark.parametrize("options", [{"volcano": True}, {"reflection": 8}], ids=str)
def test_slow_rises_and_reflections_are_the_events_own(tmp_path, options):
    survey = Survey(events=24, stations=10, **options)
    assert np.isfinite(survey.windows(tmp_path)[0]).mean() > 0.95
    assert not table(tmp_path, "gain_periods")


def test_an_earlier_coda_is_noise_that_fades(tmp_path):
    clean, _ = Survey(events=6, stations=12).windows(tmp_path / "clean")
    energies, _ = Survey(events=6, stations=12, earlier=5).windows(tmp_path / "after another")
    # As steady noise, it would be five times the last window's energy.
    assert np.isfinite(energies[:, -1]).mean() > 0.8
    assert np.nanmedian(energies / clean, axis=0) == pytest.approx(1, abs=0.15)


@pytest.fixture(scope="module")
def changing(tmp_path_factory):
    def gain(event, station):
        first, factor = STEPS.get(station, (0, 1))
        return 0.0 if station == DEAD[0] and event in DEAD[1] else factor if event >= first else 1.0

    folder = tmp_path_factory.mktemp("changing")
    survey = Survey(events=30, stations=10, gain=gain)
    survey.windows(folder)
    return folder, survey


def test_steps_of_gain_are_dated_and_steady_stations_have_none(changing):
    folder, survey = changing
    assert survey.gain_steps() == {station: [pytest.approx(first, abs=3)] for station, (first, _) in STEPS.items()}
    for station, (_, factor) in STEPS.items():
        before, after = (float(row["gain"]) for row in table(folder, "gain_periods") if row["station"] == f"S{station}")
        assert np.log(after / before) == pytest.approx(np.log(factor), abs=0.4)


def test_a_dead_period_is_named_with_its_dates(changing):
    folder, _ = changing
    (dead,) = (row for row in table(folder, "gain_periods") if row["state"] == "dead")
    dates = [str(START.date + timedelta(days=DEAD[1][end])) for end in (0, -1)]
    assert [dead["station"], dead["first"][:10], dead["last"][:10]] == [f"S{DEAD[0]}", *dates]
    assert sum(row["envelope_status"] == "station is dead" for row in table(folder, "records")) == len(DEAD[1])


def test_each_period_has_its_own_gain_in_the_fit(changing, tmp_path, command):
    study = shutil.copytree(changing[0], tmp_path / "study") / "study.toml"
    quick = "--set=envelope={modes=4, simulation_noise=0.3}", "--set=grid.blocks=[6,6,4]"
    said = command("run", study, *quick, '--set=select.stations=["S[0-4]"]', "--set=report.dots_per_inch=50")[2]
    assert "Station S1: its gain rises" in said
    assert "Station S3: it is dead from 2020-01-07" in (study.parent / "out" / "report.html").read_text()
    before, after = (row for row in table(study.parent, "images/envelope_sites") if row["station"].startswith("S1"))
    assert after["station"].startswith("S1 from 2020-01-1")
    assert float(after["gain"]) / float(before["gain"]) == pytest.approx(3, rel=0.4)


def test_a_swarm_that_moves_is_no_step(tmp_path):
    """Halfway through, the events move to where half of the stations hear them 2.5 times as well."""
    survey = Survey(events=30, stations=10, gain=lambda event, station: 2.5 if event >= 15 and station % 2 else 1.0)
    survey.sources_km[:, :2] = 0.1 * survey.sources_km[:, :2] + np.where(np.arange(30)[:, None] < 15, -7, 7)
    survey.windows(tmp_path)
    assert not survey.gain_steps()
