"""The map of scattering against absorption (De Siena and others, 2016)."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from gpu_coda.methods import references
from gpu_coda.methods.canvas import Canvas
from gpu_coda.methods.contract import DerivedImage
from gpu_coda.methods.image import REFERENCE
from gpu_coda.methods.peak_delay import LOG_PEAK_DELAY, PeakDelay
from gpu_coda.methods.qc_ellipsoid import EllipsoidQc
from gpu_coda.methods.qc_kernel import KernelQc
from gpu_coda.methods.qc_method import QC_INV
from gpu_coda.methods.quantity import Quantity

if TYPE_CHECKING:
    from xarray import Dataset

CLASS = Quantity(
    name="class",
    long_name="scattering and absorption class",
    label="",
    categories=(
        "low scattering, low absorption",
        "high scattering, low absorption",
        "low scattering, high absorption",
        "high scattering, high absorption",
    ),
)


class Classes(DerivedImage):
    """Each block's class, by the signs of its anomalies in peak delay and in a Qc. NaN where either is."""

    name = "classes"
    title = "Classes of peak delay and Qc"
    quantities = (CLASS,)

    def description(self, canvas: Canvas) -> Iterator[str]:
        yield f"Blocks were classed by the signs of their anomalies in peak delay and 1/Qc ({references.DE_SIENA})."

    def derive(self, images: Mapping[str, "Dataset"]) -> "Dataset | None":
        import xarray

        delay = images.get(PeakDelay.name)
        qc = images.get(KernelQc.name, images.get(EllipsoidQc.name))
        if delay is None or qc is None:
            return None
        scattering = delay[LOG_PEAK_DELAY.name]
        absorption = qc[QC_INV.name] - qc[REFERENCE]
        numbers = 1 + (scattering > 0) + 2 * (absorption > 0)
        classes = numbers.where(np.isfinite(scattering + absorption)).astype(np.float32)
        classes.attrs = {
            "long_name": CLASS.long_name,
            "flag_values": np.arange(1, 5, dtype=np.float32),
            "flag_meanings": " ".join(name.replace(", ", "_").replace(" ", "_") for name in CLASS.categories),
        }
        hits = delay["hits"].where(classes.notnull(), 0)
        if not hits.any():
            return None
        variables = {CLASS.name: classes, "hits": hits}
        for mask in ("supported", "resolved"):
            if mask in delay and mask in qc:
                variables[mask] = delay[mask] & qc[mask]
        attributes = delay.attrs | {"quantity": CLASS.name, "method": self.name, "warnings": "[]"}
        return xarray.Dataset(variables, attrs=attributes)
