import pytest

from gpu_coda import InputError
from gpu_coda.study.schema import load_study
from tests.surveys import write_study

KEYS = [
    *(f"resolution.{name}" for name in ("null_draws", "bootstrap_draws", "probes", "folds")),
    *(f"{method}.iterations" for method in ("sirt", "art", "least_squares")),
    *("synth.particles", "synth.scatterers"),
]


@pytest.mark.parametrize("key", KEYS)
def test_an_absurd_count_is_refused_with_the_study(tmp_path, key):
    study = write_study(tmp_path, {})
    synth = {"synth.events": "events.csv", "synth.stations": "stations.csv"}
    load_study(study, synth | {key: 999})
    with pytest.raises(InputError, match=f"{key}: .*less than or equal to"):
        load_study(study, synth | {key: 10**9})
