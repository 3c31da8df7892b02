"""The parts of an envelope fit, and small whole ones. scripts/ has the full-sized cases."""

from dataclasses import replace

import numpy as np
import pytest

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.backends.replaying import Recording, Replaying
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.envelopes import together
from gpu_coda.envelopes.basis import Basis, Stage
from gpu_coda.envelopes.cost import Dimensions
from gpu_coda.envelopes.effort import Effort, Particles, Plan, Sizes
from gpu_coda.envelopes.fitting import Fitting
from gpu_coda.envelopes.forward import Sensitivity
from gpu_coda.envelopes.judging import examine
from gpu_coda.envelopes.mode_covariances import ModeCovariances
from gpu_coda.envelopes.model import State
from gpu_coda.envelopes.opacity import opacity
from gpu_coda.envelopes.pooling import Pool
from gpu_coda.envelopes.scoring import cluster_losses
from gpu_coda.envelopes.sharing import Place
from gpu_coda.envelopes.together import Together, fit_alone
from gpu_coda.envelopes.uncertainty import uncertainty_of
from gpu_coda.envelopes.uneven_speeds import UnevenSpeeds
from gpu_coda.inference.data_covariance import Component, DataCovariance
from gpu_coda.inference.verdict import Support
from gpu_coda.measure.envelope_windows import EnvelopeSettings
from gpu_coda.methods.envelope_bands import model_of
from gpu_coda.methods.envelope_checks import warnings_of
from gpu_coda.methods.envelope_result import result_of
from gpu_coda.methods.table import METHODS
from gpu_coda.store.checkpoints import FileCheckpoint
from scripts import two_bodies
from scripts.envelope_trials import VELOCITY, Trial
from tests.store.test_checkpoints import Killed, Mortal

GRID = gc.Grid((-30, 30), (-30, 30), (0, 30), (12, 12, 6))


def test_a_swarm_is_one_cluster_and_distant_events_are_not():
    data = Trial(stations=3, events=30, records=80, particles=256, swarms=3, seed=1, grid=GRID).data()
    swarms = data.event_labels.astype(int) % 3
    assert np.array_equal(data.clusters[:, None] == data.clusters, swarms[:, None] == swarms)
    assert data.paths.max() + 1 == 9
    assert data.select(np.flatnonzero(swarms == 0)).clusters.max() == 0


@pytest.fixture
def tiny(monkeypatch):
    """A model, with few steps and particles to fit it."""
    plans = {Stage.UNIFORM: Plan(1, 1, 1, 2, 2), Stage.LAYERED: Plan(1, 1, 1, 1, 1), Stage.VOLUME: Plan(1, 1, 1, 3, 3)}
    monkeypatch.setattr(together, "PLANS", plans)
    for limit in ("_FEWEST_PARTICLES", "_MOST_PARTICLES"):
        monkeypatch.setattr(f"gpu_coda.envelopes.effort.{limit}", 256)
    monkeypatch.setattr("gpu_coda.envelopes.forward._LEAST_DIRECT", 256)
    data = Trial(stations=2, events=6, records=12, particles=2000, swarms=3).data()
    data.components = "Z"
    return model_of(data, GRID, VELOCITY, choose_backend("numba"), EnvelopeSettings(modes=6))


def test_a_killed_fit_reaches_the_same_result(tiny, tmp_path):
    backend = tiny.simulation.backend

    def two_bands(checkpoint):
        fittings = [Fitting(tiny, 0.5, band, checkpoint.within(str(band))) for band in range(2)]
        return Together(fittings, [Place(hz, tiny.simulation.data.paths) for hz in (3, 6)], checkpoint)

    whole = two_bands(Checkpoint()).run()
    with pytest.raises(Killed):
        two_bands(Mortal(tmp_path / "state.npz", "key", backend, 0)).run()
    resumed = two_bands(FileCheckpoint(tmp_path / "state.npz", "key", backend, 0))
    assert resumed.fittings[1].course.borrowed_by_folds
    assert np.array_equal(resumed.run()[1].fitting.state.coefficients, whole[1].fitting.state.coefficients)


@pytest.mark.parametrize("backend_name", ["cuda"], indirect=True)
def test_the_fit_on_a_device_is_that_on_the_host(tiny, backend):
    """With the device's particles, since rounding would turn a few of the host's another way."""
    recording = Recording(backend)
    fits, speeds, deviations = [], [], []
    for own in (recording, Replaying(recording.runs)):
        fits.append(Fitting(replace(tiny, simulation=replace(tiny.simulation, backend=own)), 0.5, 0))
        step = fit_alone(fits[-1]).step
        assert isinstance(step.solved.posterior.marginal("scattering modes"), own.namespace.ndarray)
        speeds.append(UnevenSpeeds.of(fits[-1], step, tiny.simulation.data.log_energies))
        deviations.append(uncertainty_of(fits[-1], step, fits[-1].state.coefficients, 0, speeds[-1]).deviations)
    assert speeds[0][:2] == pytest.approx(speeds[1][:2], abs=0.01)
    assert fits[0].state.coefficients == pytest.approx(fits[1].state.coefficients, abs=0.01)
    assert deviations[0] == pytest.approx(deviations[1], rel=0.01)


def test_an_image_loses_what_lenses_drew_and_is_withheld_if_they_could_have_drawn_it_all(tiny, monkeypatch):
    monkeypatch.setattr("gpu_coda.envelopes.fitting.SHOWN_LAYERS", Plan(1, 1, 1, 1, 1))
    finished = fit_alone(Fitting(tiny, 0.5, 0))
    fitted = finished.fitting.state.medium
    corrected = fitted._replace(coefficients=fitted.coefficients + 0.1)
    speeds = UnevenSpeeds(0, 0.04, corrected, np.zeros((fitted.coefficients.size,) * 2))
    examined = examine(*finished)._replace(support=Support(0.01, 0.1), speeds=speeds)
    modes = slice(tiny.simulation.basis.size(Stage.LAYERED), None)
    for p_value, share_shown in ((0.001, 1), (0.5, 0.05 / 1.05)):
        result = result_of(finished, examined, p_value, np.arange(12))
        assert result.records[0].structure_p_value == max(p_value, 0.01)
        shown = result.estimates[0].records[0].coefficients
        assert shown[modes] == pytest.approx(share_shown * corrected.coefficients[0, modes])
        assert any("changes of speed" in warning for warning in warnings_of(result)) == (share_shown < 1)


def test_the_sizes_that_costs_are_reckoned_from_are_the_model_s(tiny):
    data = tiny.simulation.data
    layout = Fitting(tiny, 0.5, 0).step(Stage.LAYERED, Plan(1, 1, 1, 1, 1)).linear.mixed.assembly.layout
    dimensions = Dimensions.of(data.sources_km, data.stations_km, data.windows, 0)
    assert dimensions.owned == layout.owned_size
    patterns_missing = (10 - dimensions.stations) * (data.windows + 5)
    others = layout.size - layout.owned_size - 2 * tiny.simulation.basis.size(Stage.LAYERED)
    assert dimensions.network_terms == others + patterns_missing


def test_only_a_body_is_opaque(tiny):
    simulation = tiny.simulation
    basis = simulation.basis
    coefficients = np.zeros((2, basis.size(Stage.VOLUME)))
    coefficients[0, 0] = 5
    assert opacity(simulation, coefficients).max() < 1e-9, "ground that is turbid throughout has no body to leak from"
    coefficients[0, basis.size(Stage.LAYERED)] = 1
    assert opacity(simulation, coefficients).max() > 1


def test_pooling_weights_by_particles_and_by_how_far_the_medium_has_moved(tiny):
    def pool(values, log_energies, particles):
        halves = (Sensitivity(0, np.full((1, 3, 1), one), np.isfinite([log_energies])) for one in values)
        return Pool.of(*halves, particles)

    def joined(step):
        earlier = pool([7.0, 3.0], [0, np.nan, 0], 100).aged(step)
        return pool([0.0, 2.0], [0, 0, np.nan], 300).joined(earlier, tiny.simulation.backend)

    assert joined(0).jacobian.ravel().tolist() == [2, 1, 5]
    assert joined(0).jacobian_noise.ravel().tolist() == [-0.25, -1, 2]
    assert joined(2).jacobian[0, 0] == pytest.approx(1, abs=1e-3)


def test_particles_go_to_whichever_noise_is_too_large_once_the_medium_is_still():
    effort, plan, spent = Effort(0.04, particles_at_unit_error=8), Plan(1, 0.1, 0.3, 1, 9), Particles(5000, 5000)
    assert effort.first(plan) == pytest.approx(spent, abs=1)
    assert effort.after(Sizes(5, 0.4, 0.4, 0.3), spent, 20_000, plan) == spent
    for_jacobian = effort.after(Sizes(0.4, 0.1, 0.3, 0.1), spent, 20_000, plan)
    assert for_jacobian.energies <= 5000
    assert 0.2 < 0.3 * (20_000 / (20_000 + for_jacobian.jacobian)) ** 0.5 < 0.25
    for_energies = effort.after(Sizes(0.4, 0.4, 0.1, 0.3), spent, 20_000, plan)
    assert for_energies.jacobian <= 5000 < 2 * 5000 < for_energies.energies


@pytest.mark.parametrize(
    ("stations", "events", "windows", "blocks", "remedy"),
    [(2000, 1, 20, 2, "stations"), (30, 8000, 7, 2, "records"), (3, 3, 7, 600, "grid.blocks")],
)
def test_a_refusal_for_memory_names_what_would_help(stations, events, windows, blocks, remedy):
    survey = two_bodies.survey(0, stations, events, stations * events)
    grid = replace(GRID, blocks=(blocks,) * 3)
    need = METHODS["envelope"].memory_for(survey.sources_km, survey.stations_km, grid, windows, EnvelopeSettings())
    assert need.remedy.startswith(f"fewer {remedy}")


def test_records_that_share_a_receiver_keep_their_own_energies(monkeypatch):
    data = Trial(stations=2, events=1500, records=3000, particles=256, binned=False).data()
    model = model_of(data, GRID, VELOCITY, choose_backend("numba"), EnvelopeSettings(modes=6))
    medium = State.start(model.simulation).medium
    shared = model.simulation.simulate(medium, 20_000, (0,)).log_energies
    chosen, entries, _ = model.simulation.for_energies
    monkeypatch.setattr("gpu_coda.envelopes.forward._SITE_RECEIVERS", 10**6)
    own = replace(model.simulation).simulate(medium, 20_000, (0,)).log_energies
    assert len(chosen) < 0.7 * len(own)
    assert np.std(shared - own) < 0.04 < np.std(own[chosen[entries.labels]] - own)


def test_a_noisier_simulation_of_the_same_medium_scores_no_worse():
    survey, random = two_bodies.survey(0, 30, 100, 1500), np.random.default_rng(0)
    data = gc.EnvelopeData(survey.sources_km, survey.stations_km, [0, 1, 2, 4, 8], np.ones((1500, 4)))
    components = {"windows": Component(np.eye(4), 0.3)}
    covariance = DataCovariance(
        data.events, data.paths, components, np.array([0.3]), np.ones(1500), np.zeros((1500, 4))
    )
    errors, noise, other_noise = random.normal(0, [[[0.3]], [[0.15]], [[0.15]]], (3, 1500, 4))
    exact = cluster_losses(errors, covariance, data).sum()
    assert cluster_losses(errors + noise, covariance, data).sum() > 1.13 * exact
    assert cluster_losses(errors + noise, covariance, data, noise=other_noise).sum() == pytest.approx(exact, rel=0.05)


def test_the_modes_give_a_matern_field_where_the_records_are():
    survey = two_bodies.survey(0, 10, 20, 100)
    grid = gc.Grid((-30, 30), (-30, 30), (0, 20), (15, 15, 5))
    basis = Basis(grid, survey.sources_km, survey.stations_km, 200)
    cells = np.argsort(basis.attention.ravel())[-60:]
    shapes = basis.modes.shapes[cells]
    points_km = grid.centres_km()[cells]
    scaled = 3**0.5 * np.linalg.norm((points_km[:, None] - points_km) / [14, 14, 9], axis=-1)
    covariance = ModeCovariances(choose_backend("numpy"), basis).of(14, 9)
    assert shapes @ covariance @ shapes.T == pytest.approx((1 + scaled) * np.exp(-scaled), abs=0.1)
