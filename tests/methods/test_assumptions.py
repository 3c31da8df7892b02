import numpy as np
import pytest

from gpu_coda.appraisal.scaling import Scaling
from gpu_coda.backends.choice import choose_backend
from gpu_coda.linear.solution import Outside
from gpu_coda.methods.image import Estimate, Result
from gpu_coda.methods.table import METHODS
from gpu_coda.study.inverting import Inversion
from gpu_coda.study.measuring import measure
from gpu_coda.study.schema import load_study
from tests.surveys import write_study


@pytest.fixture(scope="module")
def warnings_of(tmp_path_factory):
    study = load_study(write_study(tmp_path_factory.mktemp("assumptions")))
    inputs = Inversion(study, measure(study), choose_backend("numpy")).inputs
    method = METHODS["sirt"]
    posed = method.pose(inputs, inputs.measurements.bands[0])

    def warnings(alpha, *records):
        result = Result([Estimate(np.array([0.0, alpha - 1]), Scaling())], np.ones(2), records)
        return " ".join(method.broken_assumptions(posed, inputs, result))

    return warnings


@pytest.mark.parametrize(("alpha", "warned"), [(8, False), (125, True)])
def test_an_absurd_anomaly_gets_a_warning(warnings_of, alpha, warned):
    assert (f"reaches {alpha} times" in warnings_of(alpha)) == warned


def test_structure_outside_the_grid_gets_a_warning_with_its_remedy(warnings_of):
    assert "enlarge [grid]" in warnings_of(2, Outside(np.ones((3, 4))))
    assert "enlarge [grid]" not in warnings_of(2)
