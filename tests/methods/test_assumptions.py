import numpy as np
import pytest

from gpu_coda.backends.choice import choose_backend
from gpu_coda.methods.image import Estimate, Result
from gpu_coda.methods.table import METHODS
from gpu_coda.solvers.scaling import Scaling
from gpu_coda.study.inverting import Inversion
from gpu_coda.study.measuring import measure
from gpu_coda.study.schema import load_study
from tests.surveys import write_study


@pytest.mark.parametrize(("alpha", "warned"), [(8, False), (125, True)])
def test_an_absurd_anomaly_gets_a_warning(tmp_path, alpha, warned):
    study = load_study(write_study(tmp_path))
    inputs = Inversion(study, measure(study), choose_backend("numpy")).inputs
    method = METHODS["sirt"]
    result = Result([Estimate(np.array([0.0, alpha - 1]), Scaling())], hits=np.ones(2))
    warnings = method.broken_assumptions(method.pose(inputs, inputs.measurements.bands[0]), inputs, result)
    assert any(f"reaches {alpha} times" in warning for warning in warnings) == warned
