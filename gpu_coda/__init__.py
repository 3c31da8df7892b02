"""Seismic coda-wave tomography on GPUs and CPUs.

The names in ``__all__`` are the public interface. Subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpu_coda.common.errors import InputError
    from gpu_coda.earth.grid import Grid
    from gpu_coda.earth.velocity import Velocity
    from gpu_coda.envelopes.data import EnvelopeData
    from gpu_coda.interface.envelope_fit import EnvelopeFit
    from gpu_coda.interface.envelope_functions import fit_envelopes, load_envelope_fit, read_envelopes
    from gpu_coda.measure.residuals import Residuals
    from gpu_coda.methods.api import art, backproject, least_squares, shell_operator, sirt
    from gpu_coda.study.stages import monitor, run
    from gpu_coda.transport.simulation import simulate

__version__ = "0.10.0"

__all__ = [
    "EnvelopeData",
    "EnvelopeFit",
    "Grid",
    "InputError",
    "Residuals",
    "Velocity",
    "art",
    "backproject",
    "fit_envelopes",
    "least_squares",
    "load_envelope_fit",
    "monitor",
    "read_envelopes",
    "run",
    "shell_operator",
    "simulate",
    "sirt",
]

_HOMES = {
    "EnvelopeData": "envelopes.data",
    "EnvelopeFit": "interface.envelope_fit",
    "Grid": "earth.grid",
    "InputError": "common.errors",
    "Residuals": "measure.residuals",
    "Velocity": "earth.velocity",
    "fit_envelopes": "interface.envelope_functions",
    "load_envelope_fit": "interface.envelope_functions",
    "monitor": "study.stages",
    "read_envelopes": "interface.envelope_functions",
    "run": "study.stages",
    "simulate": "transport.simulation",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts at once.
    if name not in __all__:
        raise AttributeError(f"module 'gpu_coda' has no attribute {name!r}")
    return getattr(import_module(f"gpu_coda.{_HOMES.get(name, 'methods.api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
