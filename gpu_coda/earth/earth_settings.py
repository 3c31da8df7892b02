"""The study file's [velocity] and [grid] tables."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gpu_coda.common.settings import Count, Limits, Number, Positive, Section


class VelocitySettings(Section):
    vs_km_s: Positive | list[Positive] | None = None
    vp_km_s: Positive | list[Positive] | None = None
    top_km: list[Number] | None = None
    depth_km: list[Number] | None = None
    file: str | None = None
    vp_vs_ratio: Annotated[Number, Field(gt=1)] = math.sqrt(3)
    phase: Literal["P", "S"] = "P"

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        speeds = [one for one in (self.vs_km_s, self.vp_km_s) if one is not None]
        depths = [one for one in (self.top_km, self.depth_km) if one is not None]
        if self.file is not None and (speeds or depths):
            raise ValueError("give either file or speeds, not both")
        if self.file is None and not speeds:
            raise ValueError("give vs_km_s and vp_km_s, or a file")
        if len(depths) > 1:
            raise ValueError("give either top_km (layers) or depth_km (linear between depths), not both")
        if not depths and any(isinstance(one, list) for one in speeds):
            raise ValueError("a list of speeds needs top_km (layers) or depth_km (linear between depths)")
        return self


class GridSettings(Section):
    latitude: Limits | None = None
    longitude: tuple[Number, Number] | None = None
    x_km: Limits | None = None
    y_km: Limits | None = None
    origin: tuple[Annotated[Number, Field(ge=-90, le=90)], Number] | None = None
    depth_km: Limits | None = None
    blocks: tuple[Count, Count, Count] | None = None
    surface: Number | str = "top"
    normalisation: Literal["shell", "grid"] = "shell"

    @model_validator(mode="after")
    def _one_frame(self) -> Self:
        if (self.latitude is None) != (self.longitude is None) or (self.x_km is None) != (self.y_km is None):
            raise ValueError("give latitude with longitude, or x_km with y_km")
        if self.latitude and self.longitude:
            if self.x_km or self.origin:
                raise ValueError("give latitude and longitude, or x_km, y_km and origin, not both")
            if max(map(abs, self.latitude)) > 90:
                raise ValueError("latitude must lie within ±90; is it swapped with longitude?")
            if not 0 < (self.longitude[1] - self.longitude[0]) % 360 < 90:
                raise ValueError("longitude must run from west to east, over less than 90°")
        return self
