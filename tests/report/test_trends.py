import numpy as np
import pytest
from matplotlib.figure import Figure

from gpu_coda.report.trends import _plain_logarithms


@pytest.mark.parametrize("factor", [4, 9, 60, 1e6])
def test_a_narrow_axis_has_a_few_labels_whatever_its_range(factor):
    axes = Figure().subplots()
    axes.set_xscale("log")
    for low in np.geomspace(0.001, 0.01, 25):
        axes.set_xlim(low, low * factor)
        _plain_logarithms(axes.xaxis, most=3)
        assert 2 <= sum(low <= tick <= low * factor for tick in axes.get_xticks()) <= 4
