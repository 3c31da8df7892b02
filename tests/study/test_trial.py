from gpu_coda.backends.choice import choose_backend
from gpu_coda.envelopes.normal_equations import Design
from gpu_coda.methods.table import METHODS
from gpu_coda.study.trial import trial


def test_the_particles_noise_does_not_hide_a_fault_in_the_envelope_fit(monkeypatch):
    monkeypatch.setattr("gpu_coda.study.trial.METHODS", {"envelope": METHODS["envelope"]})
    backend, pull = choose_backend("numba"), Design.pull

    def too_large(design, weighted):
        return pull(design, weighted) * (1.02 if design.backend.name == "numba" else 1)

    with trial() as survey:
        (sound,) = survey.differences(backend)
        monkeypatch.setattr(Design, "pull", too_large)
        (faulty,) = survey.differences(backend)
    assert sound.found < sound.allowed / 100
    assert faulty.found > faulty.allowed
