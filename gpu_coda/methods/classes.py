"""The map of scattering against absorption (De Siena and others, 2016)."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

CLASSES = (
    "low scattering, low absorption",
    "high scattering, low absorption",
    "low scattering, high absorption",
    "high scattering, high absorption",
)


def with_classes(images: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The images by method, and "classes" too if they include peak delay and a Qc."""
    qc = images.get("qc_kernel", images.get("qc_ellipsoid"))
    classes = _classify(images["peak_delay"], qc) if qc is not None and "peak_delay" in images else None
    return {**images, **({"classes": classes} if classes is not None and classes["hits"].any() else {})}


def _classify(peak_delay: xr.Dataset, qc: xr.Dataset) -> xr.Dataset:
    """Each block's class, 1 to 4, by the signs of its two anomalies. NaN where either image is."""
    scattering, absorption = peak_delay["log_peak_delay"], qc["qc_inv"] - qc["uniform_value"]
    classes = (
        (1 + (scattering > 0) + 2 * (absorption > 0)).where(np.isfinite(scattering + absorption)).astype(np.float32)
    )
    meanings = " ".join(name.replace(", ", "_").replace(" ", "_") for name in CLASSES)
    classes.attrs = {
        "long_name": "scattering and absorption class",
        "flag_values": np.arange(1, 5, dtype=np.float32),
        "flag_meanings": meanings,
    }
    hits = peak_delay["hits"].where(classes.notnull(), 0)
    variables = {"class": classes, "hits": hits}
    if "resolved" in peak_delay and "resolved" in qc:
        variables["resolved"] = peak_delay["resolved"] & qc["resolved"]
    return xr.Dataset(variables, attrs=peak_delay.attrs | {"quantity": "class", "method": "classes", "warnings": "[]"})
