"""The wave solver that validates envelopes, against Lamb's solution. scripts/validation/check_waves.py goes further."""

import shutil

import pytest

from scripts.validation.check_waves import over_closed_form, rayleigh_wave, traces_nm
from scripts.validation.ground import Ground
from scripts.validation.solver import Solver


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
def test_a_vertical_force_sends_out_lambs_rayleigh_wave():
    arrivals = [rayleigh_wave(motion, "up", 0, distance_km=7.0) for motion in ("vertical", "radial")]
    length_s = 4.0
    traces = traces_nm(Solver(Ground(box_km=(7.2, 4.8, 6.0))), arrivals, (-3.6, 0.0), length_s)
    for arrival, trace in zip(arrivals, traces, strict=True):
        speed, amplitude = over_closed_form(arrival, trace, length_s)
        assert speed == pytest.approx(1, abs=0.03)
        assert amplitude == pytest.approx(1, abs=0.15)
