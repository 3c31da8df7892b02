import numpy as np
import pytest

from gpu_coda.common.arrays import finite_medians


@pytest.mark.parametrize("count", [1, 6, 7])
def test_medians_are_numpys_without_what_is_missing(count):
    random = np.random.default_rng(count)
    values = random.normal(size=(4, 5, count))
    missing = random.random(values.shape) < 0.3
    expected = np.ma.median(np.ma.array(values, mask=missing), axis=-1).filled(0)
    for filler in (np.nan, np.inf):
        assert finite_medians(np.where(missing, filler, values)) == pytest.approx(expected)
