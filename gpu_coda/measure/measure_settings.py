"""The study file's tables for measuring."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from gpu_coda.common.limits import MOST_WINDOWS
from gpu_coda.common.settings import Limits, NonNegative, Number, Positive, Section


def _above_zero(band_hz: tuple[float, float]) -> tuple[float, float]:
    if band_hz[0] <= 0:
        raise ValueError("a band starts above 0 Hz")
    return band_hz


def _not_negative(limits_s: tuple[float, float]) -> tuple[float, float]:
    if limits_s[0] < 0:
        raise ValueError("a delay cannot be negative")
    return limits_s


Band = Annotated[Limits, AfterValidator(_above_zero)]


def ten_periods_s(band_hz: tuple[float, float]) -> float:
    """The usual smoothing of an envelope."""
    return 10 / (sum(band_hz) / 2)


def smoothing_s(given_s: float | None, band_hz: tuple[float, float]) -> float:
    return ten_periods_s(band_hz) if given_s is None else given_s


def band_label(low_hz: float, high_hz: float) -> str:
    """Measurements and images find each other's bands by this."""
    return f"{low_hz:g}-{high_hz:g} Hz"


def band_slug(label: str) -> str:
    """A band's label as part of a file's name."""
    return label.replace(" ", "")


class MeasureSettings(Section):
    bands_hz: Annotated[list[Band], Field(min_length=1)] = [(4.0, 8.0), (8.0, 12.0)]
    noise_s: Positive = 10.0


class CodaSettings(Section):
    start_factor: Annotated[Number, Field(gt=1)] = 1.5
    length_s: Positive = 20.0
    min_length_s: Positive | None = None
    step_s: Positive = 0.25
    smooth_s: NonNegative | None = None
    min_signal_to_noise: NonNegative = 2.0
    min_correlation: Annotated[Number, Field(ge=0, le=1)] = 0.6
    decay: Literal["common", "sato", "power", "diffusion", "paasschens"] = "common"
    spreading: NonNegative = 2.0
    scattering_per_km: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 4 <= self.windows <= MOST_WINDOWS:
            raise ValueError(f"length_s must hold 4 to {MOST_WINDOWS} windows of step_s, not {self.windows}")
        if self.shortest_s > self.length_s:
            raise ValueError("min_length_s is longer than length_s")
        if self.decay in ("diffusion", "paasschens") and self.scattering_per_km is None:
            raise ValueError(f'decay = "{self.decay}" needs scattering_per_km')
        return self

    @property
    def windows(self) -> int:
        return int(self.length_s / self.step_s + 1e-9)

    @property
    def trend(self) -> str:
        """What the residuals have lost, as `Residuals` names it."""
        return "common" if self.decay == "common" else "line"

    @property
    def shortest_s(self) -> float:
        return self.min_length_s or self.length_s / 4

    def smoothing_s(self, band_hz: tuple[float, float]) -> float:
        return smoothing_s(self.smooth_s, band_hz)


class QcSettings(Section):
    start_s: Positive | None = None
    start_factor: Annotated[Number, Field(gt=1)] | None = None
    start_at_peak: bool = False
    length_s: Positive | None = None
    min_length_s: Positive | None = None
    trim: Annotated[Number, Field(ge=0, le=0.25)] = 0.05
    spreading: NonNegative | Literal["sato"] = 2.0
    smooth_s: NonNegative | None = None
    fit: Literal["linear", "nonlinear"] = "linear"
    min_signal_to_noise: NonNegative = 2.0
    min_correlation: Annotated[Number, Field(ge=0, le=1)] = 0.5

    @model_validator(mode="after")
    def _one_start(self) -> Self:
        if (self.start_s is not None) + (self.start_factor is not None) + self.start_at_peak > 1:
            raise ValueError("give only one of start_s, start_factor and start_at_peak")
        if self.length_s and (self.min_length_s or 0) > self.length_s:
            raise ValueError("min_length_s is longer than length_s")
        return self


class PeakDelaySettings(Section):
    phase: Literal["P", "S"] = "S"
    limits_s: Annotated[Limits, AfterValidator(_not_negative)] | None = None
    smooth_s: NonNegative | None = None
    solver: Literal["average", "least_squares"] = "average"


class DirectSettings(Section):
    phase: Literal["P", "S"] | None = None
    window_s: Positive | None = None
    spreading: NonNegative | None = None
    coda_q: Literal["median", "record"] = "median"


class KernelSettings(Section):
    kind: Literal["differential", "mid_window"] = "differential"
    albedo: Annotated[Number, Field(gt=0, le=1)] | None = None
    inverse_extinction_per_km: Positive | None = None
    mltwa_window_s: Positive | None = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.albedo is None) != (self.inverse_extinction_per_km is None):
            raise ValueError("give both albedo and inverse_extinction_per_km, or neither to have them measured")
        return self
