"""Envelope tomography from waveforms that a separate, plain simulator made. scripts/ has the full-sized cases."""

import csv
import re
import shutil
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from matplotlib.figure import Figure

import gpu_coda as gc
from gpu_coda.appraisal.prediction import relative_misfit
from gpu_coda.backends.choice import choose_backend
from gpu_coda.envelopes.medium_blocks import MODES
from gpu_coda.methods.table import METHODS
from gpu_coda.store.images import read_image
from gpu_coda.store.measurements import read_measurements
from gpu_coda.study import reporting, stages
from gpu_coda.study.inverting import Inversion
from gpu_coda.study.schema import load_study
from scripts import envelope_cases, two_bodies


def broad_bodies(points_km):
    scattering_per_km = 0.04 * 6 ** two_bodies.gaussian(points_km, (-9, 7, 4), 7)
    absorption_per_s = 0.08 * 3 ** two_bodies.gaussian(points_km, (9, -7, 4), 7)
    return scattering_per_km, absorption_per_s


CASE = envelope_cases.Case(broad_bodies, stations=14, events=90, records=1000, particles=10_000)
CHANGES = {
    "grid.blocks": [10, 10, 5],
    "envelope": {"modes": 50, "simulation_noise": 0.07},
    "resolution": {"bodies": {}, "noise": False, "cell_km": 24},
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The study after `resolution` and `export`, and the true ln sizes and ln gains."""
    folder = tmp_path_factory.mktemp("envelope")
    truth = envelope_cases.write_waveforms(CASE, folder)
    study = load_study(envelope_cases.write_study(CASE, folder), CHANGES)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "draw", lambda figure, renderer: None)
        stages.measure(study)
        stages.resolve(study, choose_backend("numba"))
    reporting.export(study, ["surfer"], None)
    return study, *truth


@pytest.fixture(scope="module")
def image(run):
    return read_image(run[0].image_path("envelope")).isel(band=0)


def test_each_body_is_found_in_its_own_image_and_is_supported(image):
    score = envelope_cases.Score.of(image, CASE)
    assert min(score.scattering, score.absorption) > 0.7
    assert score.backgrounds == pytest.approx([1, 1], abs=0.3)
    assert image.structure_p_value <= 0.05


def test_scalar_isotropic_waves_are_taken_for_what_they_are(image):
    assert image.surface_probability[0] > 0.5
    assert image.mean_cosine < 3 * image.mean_cosine_uncertainty
    assert image.missing_rms < 0.2
    assert image.speed_rms < 0.02
    assert image.speed_p_value < 1e-6


def test_the_stated_uncertainty_covers_the_errors(image):
    """Bodies so much smoother than the prior have errors of about half of it."""
    squares = []
    for name, truth in zip(envelope_cases.QUANTITIES, envelope_cases.true_fields(image, CASE), strict=True):
        scores = (np.log(image[name] / truth) / image[f"{name}_log_uncertainty"]).values
        squares.append(np.nanmean(scores**2))
    assert max(squares) ** 0.5 < 1.6
    assert np.mean(squares) ** 0.5 > 0.3
    assert 0 < np.nanmax(np.abs(image.trade_off)) < 1


@pytest.mark.parametrize(("table", "name", "column"), [("events", "event", "size"), ("sites", "station", "gain")])
def test_sizes_and_gains_are_recovered(run, table, name, column):
    study, log_sizes, log_gains = run
    with (study.output / "images" / f"envelope_{table}.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    truth = (log_sizes if table == "events" else log_gains)[[int(re.sub(r"\D", "", row[name])) for row in rows]]
    errors = np.log([float(row[column]) for row in rows]) - truth
    assert errors.std() < 0.4 * truth.std()


def test_the_resolution_tests_show_what_leaks_into_the_other_image(image):
    """Without noise, which in so small a survey is as large as the leak."""
    own = image.absorption_per_s_checkerboard_amplitude
    assert own > 2 * abs(image.scattering_per_km_checkerboard_in_absorption_per_s_leak_amplitude)
    for source, other in permutations(envelope_cases.QUANTITIES):
        leak = abs(image[f"{source}_checkerboard_in_{other}_leak_amplitude"])
        assert image[f"{source}_checkerboard_amplitude"] > leak > 0
        assert image[f"{other}_checkerboard_amplitude"] > leak


def test_whole_fits_of_the_halves_agree_and_nothing_tests_another_image(image):
    for name in envelope_cases.QUANTITIES:
        assert 0.2 < image[f"{name}_split_half_correlation"] < 0.99
        assert not {f"{name}_significant", f"{name}_bootstrap_spread"} & set(image)


@pytest.fixture(scope="module")
def problem(run, image):
    inputs = Inversion(run[0], read_measurements(run[0].measurements_path), choose_backend("numba")).inputs
    method = METHODS["envelope"]
    return method.linearise(method.pose(inputs, inputs.measurements.bands[0]), inputs, image).problem


def test_the_tests_take_stations_by_name_where_another_band_has_more(run, image, problem):
    inputs = Inversion(run[0], read_measurements(run[0].measurements_path), choose_backend("numba")).inputs
    method = METHODS["envelope"]
    joined = image.reindex(station=["A", *image.station.values], record=np.arange(image.sizes["record"] + 9))
    other = method.linearise(method.pose(inputs, inputs.measurements.bands[0]), inputs, joined).problem
    np.testing.assert_array_equal(other.data, problem.data)


@pytest.mark.parametrize("by_study", [True, False])
def test_the_stored_predictions_are_those_of_the_stored_image(run, image, by_study):
    """By a new simulation, with the stored terms of the events and the stations."""
    fit = gc.load_envelope_fit(run[0].path if by_study else run[0].image_path("envelope"), changes=CHANGES)
    data = fit.data.select(np.flatnonzero(fit.data.stations < 3))
    predicted = fit.predict(data.sources_km, data.stations_km, data.event_labels, data.station_labels)
    errors = np.log(predicted) - image.fitted_log_energy.values[fit.data.stations < 3]
    assert np.nanmedian(np.abs(errors)) < 0.12


def test_a_study_gives_its_envelopes_to_python(run, image):
    data, grid, _ = gc.read_envelopes(run[0].path, changes=CHANGES)
    assert grid.blocks == (10, 10, 5)
    np.testing.assert_allclose(np.log(data.energies), image.observed_log_energy)
    with pytest.raises(gc.InputError, match="band must be a number from 0 to 0"):
        gc.read_envelopes(run[0].path, 1, changes=CHANGES)


def test_an_earlier_image_is_a_reference_but_not_where_it_would_be_replaced(run, image, tmp_path):
    def inversion(path):
        study = load_study(run[0].path, CHANGES | {"envelope.reference": path.as_posix()})
        return Inversion(study, read_measurements(study.measurements_path), choose_backend("numba"))

    with pytest.raises(gc.InputError, match=r"envelope\.reference: .* name a copy"):
        inversion(run[0].image_path("envelope"))
    inputs = inversion(shutil.copyfile(run[0].image_path("envelope"), tmp_path / "earlier.nc")).inputs
    simulation = METHODS["envelope"].pose(inputs, inputs.measurements.bands[0]).model.simulation
    assert simulation.fields(np.zeros((2, 1)))[0] == pytest.approx(image.scattering_per_km_filled.values, rel=1e-4)


def test_derivatives_that_are_only_noise_resolve_nothing(problem, image):
    """They would resolve everything, if the synthetic data were made with them."""
    mixed = problem.system.mixed
    random = np.random.default_rng(0)
    blocks = dict(mixed.blocks)
    for name in MODES:
        design = blocks[name].design
        blocks[name] = blocks[name]._replace(design=random.normal(0, 10 * design.table.rows.std(), design.shape))
    blind = replace(problem, system=replace(problem.system, mixed=replace(mixed, blocks=blocks)))
    logarithms = np.log(envelope_cases.true_fields(image, CASE))
    bodies = (logarithms - logarithms.mean(axis=(2, 3), keepdims=True)) / 2
    sighted_share, blind_share = (
        np.vdot(one.with_data(one.synthetic(bodies)).solve(), bodies) / np.vdot(bodies, bodies)
        for one in (problem, blind)
    )
    assert sighted_share > 0.3
    assert abs(blind_share) < 0.1


def test_a_pattern_changes_the_envelopes_in_proportion_to_its_size(problem):
    """Or one linear step would find more of a strong body than of a weak one."""
    doubling = np.zeros((2, *problem.grid.shape))
    doubling[1] = np.log(2)
    strong, weak = problem.synthetic(doubling), problem.synthetic(doubling / 10)
    assert weak.mean() < 0
    assert strong.mean() / weak.mean() == pytest.approx(10, rel=0.1)


def test_held_out_events_are_predicted_but_less_well_than_fitted_ones(problem, image):
    models = [
        scaling.model_of(image[name].values)
        for scaling, name in zip(problem.scalings, envelope_cases.QUANTITIES, strict=True)
    ]
    explained = 1 - relative_misfit(problem, np.nan_to_num(models)) ** 2
    assert 0 < image.cross_validated_variance_reduction < explained


def test_the_report_opens_with_where_each_body_is(run):
    lead = (run[0].output / "report.html").read_text("utf-8").partition("<h2>Verdicts")[0]
    assert lead.count("<img") == 2
    for subject, centre_km in (("Scattering", (-9, 7)), ("Absorption", (9, -7))):
        degrees = re.search(subject + r" is highest [^(]*\((.*?)°N, (.*?)°E", lead).groups()
        assert envelope_cases.FRAME.to_km(*map(float, degrees)) == pytest.approx(centre_km, abs=7)


def test_the_report_and_the_exports_have_both_images(run):
    output = run[0].output
    page = (output / "report.html").read_text("utf-8")
    assert all(text in page for text in ("Mean free path", "Albedo", "Qs", "Qi"))
    assert page.count('<td class="good">') == 1  # one test covers both
    assert "pass the one test" in page
    assert all((output / "figures" / f"envelope_{name}.png").exists() for name in ("fits_4-8Hz", "reverberation"))
    assert all(
        (output / "export" / "surfer" / f"envelope_{name}_4-8Hz.csv").exists() for name in envelope_cases.QUANTITIES
    )
