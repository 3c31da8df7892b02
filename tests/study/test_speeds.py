"""init and check at a caldera, where speed grows fast with depth and the strongest arrivals are late."""

import tomllib

import numpy as np
import pytest

import gpu_coda as gc
from tests import surveys
from tests.surveys import sac_trace, write_study

TOP_KM_S = 2.6
GRADIENT_PER_S = 0.25
VP_VS = 1.85
SOURCES = [(46.2, 7.5, depth_km) for depth_km in (1.0, 2.0, 3.5)]
SITES = [(46.2 + north_km / 111.2, 7.5, 0.0) for north_km in (2, 4, 7, 11, 16, 25, 34, 43)]


def p_travel_s(source, site):
    """Along the circular ray of a constant gradient."""
    bend = (GRADIENT_PER_S * surveys.distance_km(source, site)) ** 2 / (
        2 * TOP_KM_S * (TOP_KM_S + GRADIENT_PER_S * source[2])
    )
    return np.arccosh(1 + bend) / GRADIENT_PER_S


def write_caldera(folder, **headers):
    random = np.random.default_rng(0)
    lapse_s = -15 + np.arange(5000) / 50
    traces = {}
    for hours, source in enumerate(SOURCES):
        for number, site in enumerate(SITES):
            p_s = p_travel_s(source, site)
            level = np.ones_like(lapse_s)
            for onset_s, size in ((p_s, 10), (VP_VS * p_s, 20), (surveys.distance_km(source, site) / 1.3, 60)):
                level += size * (lapse_s > onset_s) * np.exp(-0.1 * np.abs(lapse_s - onset_s))
            trace = sac_trace(source, site, hours=hours, **{"a": p_s, "t0": VP_VS * p_s} | headers)
            trace.data = (level * random.normal(size=len(level))).astype("f4")
            traces[f"{hours}{number}.sac"] = trace
    write_study(folder, traces).unlink()


@pytest.mark.parametrize("headers", [{"a": None, "t0": None}, {}], ids=["first breaks", "picks"])
def test_init_fits_speed_against_depth(tmp_path, command, headers):
    write_caldera(tmp_path, **headers)
    assert command("init", tmp_path / "data", "-o", tmp_path / "study.toml")[0] == 0
    velocity = gc.Velocity.linear(**tomllib.loads((tmp_path / "study.toml").read_text())["velocity"])
    stations_km = np.array([[0, 111.2 * (site[0] - 46.2), 0] for site in SITES])
    found_s = velocity.s_wave.times_s(np.tile([0, 0, 2.0], (len(SITES), 1)), stations_km)
    assert found_s == pytest.approx([VP_VS * p_travel_s(SOURCES[1], site) for site in SITES], rel=0.05)


@pytest.mark.parametrize(("ratio", "warned"), [(3.2, True), (VP_VS, False)])
def test_check_warns_of_an_s_wave_that_the_records_contradict(tmp_path, command, monkeypatch, ratio, warned):
    monkeypatch.setattr("gpu_coda.study.checking.save_figure", lambda figure, path: path)
    write_caldera(tmp_path, a=None, t0=None)
    model = f"depth_km = [0, 20]\nvp_km_s = [2.6, 7.6]\nvp_vs_ratio = {ratio}"
    study = write_study(tmp_path, {}, surveys.STUDY.replace("vp_km_s = 5.2\nvs_km_s = 3.0", model))
    status, _, said = command("check", study, "--backend=numpy")
    assert (status, "puts S at" in said, "puts P at" in said) == (0, warned, False)
