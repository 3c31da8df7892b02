"""From synthetic waveforms with an absorbing body to every attenuation image."""

import json

import numpy as np
import pytest
import xarray as xr

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.earth.rays import trace_rays
from gpu_coda.linear.averaging import average
from gpu_coda.linear.regularised import least_squares
from gpu_coda.linear.solver_settings import LeastSquaresSettings
from gpu_coda.methods.direct_q import direct_problem
from gpu_coda.methods.peak_delay import peak_delay_problem
from gpu_coda.methods.row_method import Paths
from gpu_coda.study import measuring, stages, synthesis
from gpu_coda.study.schema import load_study
from tests.surveys import sac_trace, write_study

GRID = gc.Grid((-10, 10), (-10, 10), (0, 10), (8, 8, 4))
MEDIUM = gc.Velocity.constant(3.0).s_wave


def crossing_rays():
    sources_km, stations_km = np.random.default_rng(0).uniform([-10, -10, 0], [10, 10, 10], (2, 1500, 3))
    stations_km[:, 2] = 0
    along_km = sources_km + np.linspace(0, 1, 400)[:, None, None] * (stations_km - sources_km)
    in_body = (np.abs(along_km - [2.5, -2.5, 2.5]) < 2.5).all(axis=-1).mean(axis=0)
    truth = (np.abs(GRID.centres_km() - [2.5, -2.5, 2.5]) < 2.5).all(axis=-1).reshape(GRID.shape)
    paths = Paths(GRID, sources_km, stations_km, np.arange(1500) // 5)
    return (
        paths,
        trace_rays(MEDIUM, sources_km, stations_km),
        np.linalg.norm(sources_km - stations_km, axis=1),
        in_body,
        truth,
    )


def test_direct_q_recovers_the_mean_the_spreading_and_a_body():
    paths, rays_km, distances_km, in_body, truth = crossing_rays()
    log_ratios = 7 - 1.8 * np.log(distances_km) - 2 * np.pi * 6 * distances_km / 3 * (0.005 + 0.015 * in_body)
    problem, facts = direct_problem(
        paths, rays_km, MEDIUM, log_ratios + np.random.default_rng(1).normal(0, 0.03, 1500), 6.0, None
    )
    assert problem.scalings[0].reference == pytest.approx(0.005 + 0.015 * in_body.mean(), rel=0.15)
    assert facts.spreading == pytest.approx(1.8, rel=0.15)
    image = problem.scalings[0].values_of(least_squares(problem, LeastSquaresSettings(prior="smooth")).model)
    assert image[truth].mean() - np.median(image[~truth]) == pytest.approx(0.015, rel=0.15)


def test_direct_q_keeps_a_physical_medium_when_a_bend_trades_spreading_against_q():
    paths, rays_km, distances_km, *_ = crossing_rays()
    bent = -5 * np.log(distances_km) + 0.02 * distances_km + np.random.default_rng(1).normal(0, 0.03, 1500)
    problem, facts = direct_problem(paths, rays_km, MEDIUM, bent, 6.0, None)
    assert facts.spreading == 2
    assert problem.scalings[0].reference > 0


@pytest.mark.parametrize(("averaged", "least"), [(True, 0.1), (False, 0.4)])
def test_peak_delay_finds_its_trend_despite_outliers_and_images_a_body(averaged, least):
    paths, rays_km, distances_km, in_body, truth = crossing_rays()
    delays_s = 0.2 * (distances_km / 3) ** 1.3 * 10 ** (0.5 * in_body + np.random.default_rng(1).normal(0, 0.02, 1500))
    delays_s[::40] *= 4
    problem, facts = peak_delay_problem(paths, rays_km, distances_km / 3, delays_s, averaged)
    assert facts.trend_slope == pytest.approx(1.3, abs=0.07)
    model = (average(problem) if averaged else least_squares(problem, LeastSquaresSettings(prior="smooth"))).model
    assert least < model[truth].mean() - np.median(model[~truth]) < 0.55


def tunnel_image(folder, changes):
    """And the contrast in 1/Qc between the body's place and the other end of the line."""
    small = {"synth.scatterers": 8000, "synth.records": 500, "least_squares.prior": "sparse"}  # the body is compact
    study = load_study(synthesis.copy_sample("tunnel", folder), small | changes)
    synthesis.synthesise(study)
    assert len(measuring.measure(study).bands[0].usable("qc")) > 400
    image = stages.invert(study, choose_backend("numba"))["qc_ellipsoid"].isel(band=0)
    under_the_line = image.qc_inv.sel(y=0, method="nearest").sel(depth=slice(0, 0.045))
    return image, under_the_line.sel(x=slice(0.04, 0.08)).mean() / under_the_line.sel(x=slice(-0.04, 0)).mean()


def test_the_tunnel_sample_finds_its_absorbing_body(tmp_path):
    """The signal is weak, so the same scatterers without the body are the control."""
    image, contrast = tunnel_image(tmp_path / "body", {})
    control, no_contrast = tunnel_image(tmp_path / "control", {"synth.bodies": []})
    assert (contrast > 1.2, image.structure_p_value < 0.05) == (True, True)
    assert (no_contrast < 1.05, control.structure_p_value > 0.05) == (True, True)
    assert (
        image.resolution_diagonal.sel(y=0, x=0.02, depth=0.01, method="nearest")
        > 5 * abs(image.resolution_diagonal[-3:]).max()
    )


def test_every_method_runs_on_cuda_with_its_tests_figures_and_warnings(tmp_path, command, emulated_gpu):
    study = write_study(tmp_path)
    changes = [
        'methods=["qc_ellipsoid", "qc_kernel", "peak_delay", "direct_q"]',
        "grid.blocks=[5,5,1]",
        "least_squares.damping=0.5",
    ]
    changes += ["peak_delay.limits_s=[0,5]", "resolution={null_draws=2, bootstrap_draws=2, probes=0, folds=0}"]
    arguments = [part for change in changes for part in ("--set", change)]
    assert command("measure", study, *arguments)[0] == 0
    assert command("resolution", study, *arguments)[0] == 0
    assert {name for name, _ in emulated_gpu.launches} >= {"sensitivity_rows", "shell_forward", "shell_adjoint"}
    images = {path.stem: xr.load_dataset(path) for path in (tmp_path / "out" / "images").iterdir()}
    for method, name in {
        "qc_ellipsoid": "qc_inv",
        "qc_kernel": "qc_inv",
        "peak_delay": "log_peak_delay",
        "direct_q": "q_inv",
        "classes": "class",
    }.items():
        assert images[method][name].shape == images[method].hits.shape == (1, 1, 5, 5)
        assert (np.isnan(images[method][name]) == (images[method].hits == 0)).all()
    assert (images["qc_kernel"].backend, images["peak_delay"].backend) == ("cuda", "numpy")
    high = images["peak_delay"].log_peak_delay > 0, images["qc_kernel"].qc_inv > images["qc_kernel"].uniform_value
    assert ((images["classes"]["class"] == 4) == (high[0] & high[1])).all()
    assert "singly scattered" in json.loads(images["qc_ellipsoid"].attrs["warnings"])[0]
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert all(f"<li>{author}, " in page for author in ("Aki", "De Siena", "Fehler", "Paasschens", "Takahashi"))
    drawn = {path.stem for path in (tmp_path / "out" / "figures").iterdir()}
    assert drawn >= {
        "qc_kernel_coda_q",
        "qc_kernel_kernel",
        "qc_kernel_picard",
        "mltwa_4-8Hz",
        "peak_delay_trend",
        "direct_q_rays",
        "classes_4-8Hz",
    }


def test_a_method_whose_measurement_is_missing_or_failed_says_so(tmp_path, command):
    study = write_study(tmp_path)
    assert command("measure", study)[0] == 0
    assert "run 'gpu-coda measure'" in command("invert", study, "--set", 'methods=["qc_kernel"]')[2]
    status, _, said = command("run", study, "--set", 'methods=["qc_ellipsoid"]', "--set", "qc.start_s=1")
    assert (status, "Raise qc.start_s" in said) == (2, True)


@pytest.mark.parametrize("start", [{}, {"qc.start_s": 20}])
def test_direct_q_from_waveforms_whatever_the_coda_window(tmp_path, start):
    """A uniform medium: direct energy falls as exp(-b t) / r², and the coda as exp(-b t) / t²."""
    traces, lapse_s = {}, -15 + np.arange(4000) / 50
    for number, depth_km in enumerate(np.linspace(8, 40, 12)):
        trace = sac_trace((46.2, 7.5, depth_km), (46.2, 7.5, 0.0), to_s=65, hours=number)
        direct = 3000 * np.exp(-(((lapse_s - trace.t0 - 0.5) / 0.25) ** 2) - 0.2 * trace.t0) / depth_km**2
        coda = (lapse_s > 1.3 * trace.t0) * np.exp(-0.2 * lapse_s) / np.maximum(lapse_s, 1) ** 2
        trace.data = (np.sqrt(direct + coda + 1e-14) * np.sin(2 * np.pi * 6 * lapse_s)).astype("f4")
        traces[f"{number}.sac"] = trace
    study = load_study(write_study(tmp_path, traces), {"methods": ["direct_q"], "qc.smooth_s": 0.2, **start})
    measuring.measure(study)
    image = stages.invert(study, choose_backend("numba"))["direct_q"]
    assert (image.uniform_value.item(), image.spreading.item()) == pytest.approx((0.2 / (2 * np.pi * 6), 2), rel=0.05)
