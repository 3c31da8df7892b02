"""`monitor` and `update` on a small study. scripts/validate_monitoring.py tests their power and false alarms."""

import shutil

import numpy as np
import pytest
from obspy.io.sac import SACTrace

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.envelopes.basis import Basis
from gpu_coda.envelopes.change import ChangeBasis, ChangeFit
from gpu_coda.envelopes.change_maps import ChangeMaps
from gpu_coda.envelopes.mode_covariances import ModeCovariances
from gpu_coda.inference.evidence import Likelihood
from gpu_coda.report.figures import CHANGES as SECTION
from gpu_coda.report.figures import plates
from gpu_coda.study import monitoring, reporting, staleness, updating
from gpu_coda.study.schema import load_study
from scripts import two_bodies
from scripts.validate_magnitudes import columns_of, numbers
from tests.caldera import CHANGES


@pytest.fixture
def folder(caldera, tmp_path, monkeypatch):
    monkeypatch.setattr(staleness, "_SETTLING_S", 0.05)
    return shutil.copytree(caldera[0].parent, tmp_path / "study")


def updated(folder, **changes):
    updating.update(load_study(folder / "study.toml", CHANGES | changes), choose_backend("numba"))
    sources = columns_of(folder / "out" / "images" / "envelope_sources.csv")
    assert len(set(sources["event"])) == len(sources["event"])
    assert all(sources["time"])
    return dict(zip(sources["event"].tolist(), numbers(sources["mw"]), strict=True))


def test_update_sizes_each_new_event_once_and_names_a_bad_station(folder, caldera, caplog):
    stored = (folder / "out" / "measurements.h5").read_bytes()
    for path in (folder / "later").iterdir():
        whole = path.read_bytes()
        (folder / "sac" / path.name).write_bytes(whole if path.name.startswith("E12") else whole[:2000])
    first = updated(folder)
    assert len(first) == 13
    assert "fits badly" not in caplog.text

    # The last event reuses a name of the image's, so that both are renamed. Other waveforms are put away.
    for path in (folder / "sac").iterdir():
        if not path.name.startswith(("E3.", "E4.", "E5.", "E6.")):
            path.unlink()
    for path in (folder / "later").glob("E13*"):
        trace = SACTrace.read(path)
        trace.kevnm = "E3"
        trace.data *= 300 if trace.kstnm == "S2" else 1
        trace.write(str(folder / "sac" / path.name))
    second = updated(folder)
    last_mw = second.pop("E3 2020-01-01T13:00:00.00")
    assert second == pytest.approx(first, abs=1e-6)
    offset = np.mean([first[f"E{number}"] - caldera[1][number] for number in range(12)])
    assert [second["E12"], last_mw] == pytest.approx(caldera[1][12:] + offset, abs=0.25)
    assert caplog.text.count("fits badly") == 1
    assert "Station S2 fits badly" in caplog.text
    assert (folder / "out" / "measurements.h5").read_bytes() == stored
    with pytest.raises(gc.InputError, match=r"other data\.units"):
        updated(folder, **{"data.units": "nm/s"})


def test_a_file_that_is_still_growing_waits(tmp_path, monkeypatch):
    monkeypatch.setattr(staleness, "_SETTLING_S", 1e6)
    monkeypatch.setattr(staleness.time, "sleep", lambda _: (tmp_path / "growing").write_text("more"))
    for name in ("whole", "growing"):
        (tmp_path / name).write_text("a")
    assert staleness._settled([tmp_path / "whole", tmp_path / "growing"]) == [tmp_path / "whole"]


def test_monitor_stores_draws_and_exports_each_period(folder):
    edges = [f"2020-01-01T{hour:02}:00:00" for hour in (1, 4, 8, 12)]
    settings = {"periods": edges, "regions": {"$top$": {"depth_km": [0, 2]}}}
    study = load_study(folder / "study.toml", CHANGES | {"monitor": settings})
    change = monitoring.monitor(study, choose_backend("numba"))
    assert change.absorption_per_s_log_change.dims == ("band", "period", "depth", "y", "x")
    assert change.period_events.values.tolist() == [[3, 4, 4]] * 3
    assert change.change_p_value.notnull().values.tolist() == [[False, True, True]] * 3
    scores = change.absorption_per_s_region_log_change / change.absorption_per_s_region_log_change_uncertainty
    assert 0 < np.abs(scores).max() < 4

    own = [plate for plate in plates(reporting.gather(study)) if plate.section == SECTION]
    assert len(own) == 1 + 3 * (2 + 1)
    assert [len(own[number].draw().axes) for number in (0, 1, 3)] == [4, 6, 5]
    reporting.export(study, ["vtk"], None)
    assert (study.output / "export" / "vtk" / "envelope_change_absorption_per_s_4-8Hz_2.vtk").exists()
    for wrong, message in (
        ({"periods": ["2019"]}, "must hold events"),
        ({"regions": {"far": {"x_km": [50, 60]}}}, "far"),
    ):
        with pytest.raises(gc.InputError, match=message):
            monitoring.monitor(load_study(study.path, CHANGES | {"monitor": wrong}), choose_backend("numba"))


def test_a_change_is_found_where_it_is_and_noise_passes_as_often_as_it_should():
    """From direct, noisy values of both fields in each group and period, the last of which has a body."""
    survey, random = two_bodies.survey(0, 10, 20, 100), np.random.default_rng(0)
    basis = Basis(gc.Grid((-24, 24), (-24, 24), (0, 16), (8, 8, 3)), survey.sources_km, survey.stations_km, 20)
    change = ChangeBasis(ModeCovariances(choose_backend("numpy"), basis), 3)
    design = np.kron(np.eye(2), np.kron(change.contrasts, change.shapes(basis.group_shapes))) / 0.1
    body = two_bodies.gaussian(basis.modes.centres_km, (6, 6, 4), 8)
    region = 1.0 * (body[basis.modes.groups] > 0.5)

    def maps(peak):
        values = np.zeros((2, 3, len(body)))
        values[1, 2] = peak * body / 0.1
        told = (values.ravel() + random.normal(size=values.size)) @ design
        return ChangeMaps(change, ChangeFit(Likelihood(design.T @ design, told), np.full(2, 0.2), 1), region[None])

    found = maps(1.0).of_period(2)
    assert found.p_value < 0.001
    assert np.corrcoef(found.changes[1].ravel(), body[basis.modes.groups].ravel())[0, 1] > 0.8
    assert found.region_changes[:, 1] == pytest.approx(
        [0, np.average(body[basis.modes.groups], weights=region)], abs=0.25
    )
    everywhere = np.zeros(change.shape)
    everywhere[1, :, 0] = 0.3 * change.contrasts[2]
    muddled = np.kron([[1, 0.9], [0.9, 1]], (design.T @ design)[: everywhere[0].size, : everywhere[0].size])
    even = ChangeFit(Likelihood(muddled, muddled @ everywhere.ravel()), np.full(2, 0.01), 1)
    assert ChangeMaps(change, even, region[None]).of_period(2).region_changes.ravel() == pytest.approx(
        [0, 0, 0.3, 0.3], abs=0.01
    )
    p_values = [own._scan(own._likelihood(1)[0])[0] for own in (maps(0) for _ in range(40))]
    assert 0.3 < np.mean(p_values) < 0.8
