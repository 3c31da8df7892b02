"""A small study of several bands in physical units, which the tests of spectra and of monitoring share."""

import pytest

from gpu_coda.backends.choice import choose_backend
from gpu_coda.envelopes import fitting, together
from gpu_coda.envelopes.basis import Stage
from gpu_coda.envelopes.effort import Plan
from gpu_coda.study import stages
from gpu_coda.study.schema import load_study
from scripts import validate_magnitudes

CHANGES = {
    "grid.blocks": [4, 4, 8],
    "measure.bands_hz": [[2, 4], [4, 8], [8, 16]],
    "envelope.modes": 6,
    "envelope.simulation_noise": 0.3,
}


@pytest.fixture(scope="session")
def caldera(tmp_path_factory):
    """The study's path after `invert`, and the true magnitudes. The last two events are set aside in later/."""
    folder = tmp_path_factory.mktemp("caldera")
    mw, _ = validate_magnitudes.write_caldera(folder, 0, stations=5, events=14, particles=3000)
    (folder / "later").mkdir()
    for path in (folder / "sac").glob("E1[23].*"):
        path.rename(folder / "later" / path.name)
    study = load_study(folder / "study.toml", CHANGES)
    plans = {Stage.UNIFORM: Plan(1, 1, 1, 3, 3), Stage.LAYERED: Plan(1, 1, 1, 2, 2), Stage.VOLUME: Plan(1, 1, 1, 3, 3)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(together, "PLANS", plans)
        patch.setattr(fitting, "SHOWN_LAYERS", plans[Stage.LAYERED])
        patch.setattr("gpu_coda.envelopes.effort._FEWEST_PARTICLES", 512)
        stages.measure(study)
        stages.invert(study, choose_backend("numba"))
    return study.path, mw
