from gpu_coda.backends.choice import choose_backend
from gpu_coda.inference.mixed_model import MixedModel
from gpu_coda.methods.table import METHODS
from gpu_coda.study.trial import trial


def test_the_particles_noise_does_not_hide_a_fault_in_the_envelope_fit(monkeypatch):
    monkeypatch.setattr("gpu_coda.study.trial.METHODS", {"envelope": METHODS["envelope"]})
    backend, right_hand_side = choose_backend("numba"), MixedModel.right_hand_side

    def too_large(model, *arguments):
        return right_hand_side(model, *arguments) * (1.02 if model.backend.name == "numba" else 1)

    with trial() as survey:
        (sound,) = survey.differences(backend)
        monkeypatch.setattr(MixedModel, "right_hand_side", too_large)
        (faulty,) = survey.differences(backend)
    assert sound.found < sound.allowed / 100
    assert not faulty.found <= faulty.allowed  # NaN, if the masks differ
