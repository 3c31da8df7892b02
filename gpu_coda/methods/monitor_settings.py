"""The study file's [monitor] table."""

from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.common.settings import Limits, Section
from gpu_coda.earth.frame import Frame
from gpu_coda.earth.grid import Grid
from gpu_coda.survey.select_settings import as_texts, moment_s

WHOLE_VOLUME = "whole volume"
MOST_PERIODS = 24


def _edges(dates: list[str]) -> list[str]:
    if len(dates) == 2:
        raise ValueError("two dates make only one period; give the edges of at least two, or one date to part them at")
    if (np.diff([moment_s(date) for date in dates]) <= 0).any():
        raise ValueError("each date must come after the one before")
    return dates


class Region(Section):
    """A box. It has no limit along what is left out."""

    latitude: Limits | None = None
    longitude: Limits | None = None
    x_km: Limits | None = None
    y_km: Limits | None = None
    depth_km: Limits | None = None


class MonitorSettings(Section):
    periods: (
        Annotated[
            list[str],
            Field(min_length=1, max_length=MOST_PERIODS + 1),
            BeforeValidator(as_texts),
            AfterValidator(_edges),
        ]
        | None
    ) = None
    count: Annotated[int, Field(ge=2, le=MOST_PERIODS)] | None = None
    regions: dict[str, Region] = {}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.periods and self.count:
            raise ValueError("give periods or count, and not both")
        if WHOLE_VOLUME in self.regions:
            raise ValueError(f'"{WHOLE_VOLUME}" is always a region; choose another name')
        return self

    def region_masks(self, grid: Grid, frame: Frame | None) -> dict[str, Array]:
        """Over (depth, y, x)."""
        places = dict(zip(("x_km", "y_km", "depth_km"), grid.centres_km().T, strict=True))
        if frame:
            places |= zip(("latitude", "longitude"), frame.to_degrees(places["x_km"], places["y_km"]), strict=True)
        masks = {}
        for name, region in self.regions.items():
            inside = np.ones(grid.size, bool)
            for key, (low, high) in region.model_dump(exclude_none=True).items():
                if key not in places:
                    raise InputError(f"monitor.regions.{name}: this study is in a local frame; give x_km and y_km")
                beyond = places[key] - low
                beyond = beyond % 360 if key == "longitude" else beyond
                inside &= (beyond >= 0) & (beyond <= high - low)
            if not inside.any():
                raise InputError(f"monitor.regions.{name} holds the centre of no block; widen it, or check its limits")
            masks[name] = inside.reshape(grid.shape)
        return masks
