"""Coda energy residuals: the data of every scattering image."""

from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np

from gpu_coda.common.arrays import Array, numbers
from gpu_coda.common.errors import InputError

TRENDS = ("none", "line", "common")


@dataclass(frozen=True, eq=False)
class Residuals:
    """Coda energy over its fitted decay, in time windows, for one frequency band.

    Parameters
    ----------
    sources_km, stations_km
        (records, 3): east, north, depth.
    start_s
        Lapse time at which each record's first window starts, or one time for all.
    step_s
        Length of a window. Window j spans ``start_s + [j, j + 1] * step_s``.
    values
        (records, windows), about 1, and NaN where there is no datum.
    smooth_s
        Length of the moving mean that was applied to the energy.
    trend
        What the measurement cannot tell from structure. "line": each record lost its mean and slope.
        "common": so did the curvature that all records share, which is removed before imaging.
        "none": the values are absolute.
    events
        A label for each record. By default equal sources are one event.
    weights
        For least squares: the inverse variance, to any scale, of each record or of each value.
    stations
        A label for each record. By default equal places are one station.
    """

    sources_km: Array
    stations_km: Array
    start_s: Array
    step_s: float
    values: Array
    _: KW_ONLY
    smooth_s: float = 0.0
    trend: str = "line"
    events: Array = field(default=None)  # type: ignore[arg-type]
    weights: Array | None = None
    stations: Array = field(default=None)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        values = numbers("values", self.values, finite=False)
        if values.ndim != 2 or values.size == 0:
            raise InputError(f"values must be (records, windows), not empty (found shape {values.shape})")
        if np.isinf(values).any():
            raise InputError("values holds an infinity; use NaN where there is no datum")
        count = len(values)
        checked = {"values": values}
        for name in ("sources_km", "stations_km"):
            checked[name] = numbers(name, getattr(self, name))
            if checked[name].shape != (count, 3):
                raise InputError(f"{name} must have shape {(count, 3)} (found {checked[name].shape})")
        start_s = numbers("start_s", self.start_s)
        if start_s.shape not in ((), (count,)):
            raise InputError(f"start_s must be one time or {count} of them (found shape {start_s.shape})")
        checked["start_s"] = start_s * np.ones(count)
        step_s = numbers("step_s", self.step_s)
        smooth_s = numbers("smooth_s", self.smooth_s)
        if step_s.shape or step_s <= 0:
            raise InputError(f"step_s must be one number above zero (found {self.step_s})")
        if smooth_s.shape or smooth_s < 0:
            raise InputError(f"smooth_s must be one number, zero or more (found {self.smooth_s})")
        if self.trend not in TRENDS:
            raise InputError(f"trend must be one of {', '.join(TRENDS)} (found {self.trend!r})")
        for name, places in (("events", "sources_km"), ("stations", "stations_km")):
            labels = getattr(self, name)
            if labels is None:
                checked[name] = np.unique(checked[places], axis=0, return_inverse=True)[1].ravel()
            elif np.shape(labels) == (count,):
                checked[name] = np.unique(labels, return_inverse=True)[1]
            else:
                raise InputError(f"{name} must have a label for each of the {count} records")
        if self.weights is not None:
            weights = numbers("weights", self.weights)
            if weights.shape not in ((count,), (count, 1), values.shape) or weights.min() < 0 or weights.max() == 0:
                raise InputError(f"weights must have shape {(count,)} or {values.shape}, and not be negative")
            checked["weights"] = weights.reshape(count, -1)
        for name, value in {**checked, "step_s": float(step_s), "smooth_s": float(smooth_s)}.items():
            object.__setattr__(self, name, value)

    @property
    def lapse_s(self) -> Array:
        """(records, windows): the centre of each window."""
        return self.start_s[:, None] + (np.arange(self.values.shape[1]) + 0.5) * self.step_s

    @property
    def distances_km(self) -> Array:
        return np.linalg.norm(self.sources_km - self.stations_km, axis=1)

    def select(self, records: Array) -> "Residuals":
        names = ("sources_km", "stations_km", "start_s", "values", "events", "weights", "stations")
        parts = {name: getattr(self, name) for name in names}
        return replace(self, **{name: part[records] for name, part in parts.items() if part is not None})
