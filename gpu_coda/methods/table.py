"""The one table of methods. To add a method, write its module and list it here."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from gpu_coda.measure.coda import CODA
from gpu_coda.measure.measurement import Measurement
from gpu_coda.methods.art import Art
from gpu_coda.methods.backprojection import Backprojection
from gpu_coda.methods.classes import Classes
from gpu_coda.methods.contract import DerivedImage, ImageKind, Method
from gpu_coda.methods.direct_q import DirectQ
from gpu_coda.methods.envelope import Envelope
from gpu_coda.methods.least_squares import LeastSquares
from gpu_coda.methods.peak_delay import PeakDelay
from gpu_coda.methods.qc_ellipsoid import EllipsoidQc
from gpu_coda.methods.qc_kernel import KernelQc
from gpu_coda.methods.sirt import Sirt

if TYPE_CHECKING:
    from xarray import Dataset

_LISTED: list[Method[Any]] = [
    Envelope(),
    Backprojection(),
    Sirt(),
    Art(),
    LeastSquares(),
    EllipsoidQc(),
    PeakDelay(),
    DirectQ(),
    KernelQc(),
]

METHODS = {method.name: method for method in _LISTED}
"""Their order is that of the default methods, of those that `init` writes, and of the columns of records.csv."""

DERIVED: dict[str, DerivedImage] = {Classes.name: Classes()}


def image_kind(name: str) -> ImageKind:
    """The method or the derived image of this name."""
    return METHODS[name] if name in METHODS else DERIVED[name]


def known_measurements(names: Iterable[str] | None = None) -> list[Measurement]:
    """Those with these names, or all that any method may need. The coda comes first."""
    known: dict[str, Measurement] = {CODA.name: CODA}
    for method in METHODS.values():
        known |= {measurement.name: measurement for measurement in method.measurements}
    wanted = set(known if names is None else names)
    return [measurement for name, measurement in known.items() if name in wanted]


def derived_images(images: Mapping[str, "Dataset"]) -> dict[str, "Dataset"]:
    """Those that can be made from these images of methods."""
    attempts = {name: kind.derive(images) for name, kind in DERIVED.items()}
    return {name: image for name, image in attempts.items() if image is not None}
