"""The study file's [report] table."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from gpu_coda.common.settings import Number, Section


def _apart(ends: tuple[tuple[float, float], tuple[float, float]]) -> tuple[tuple[float, float], tuple[float, float]]:
    if ends[0] == ends[1]:
        raise ValueError("a profile needs two different ends")
    return ends


Profile = Annotated[tuple[tuple[Number, Number], tuple[Number, Number]], AfterValidator(_apart)]
Files = Annotated[
    list[Annotated[str, Field(min_length=1)]],
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
]


class ReportSettings(Section):
    formats: list[Literal["png", "pdf", "svg"]] = ["png"]
    dots_per_inch: Annotated[int, Field(ge=50, le=600)] = 110
    through_km: tuple[Number, Number, Number] | None = None
    profiles: list[Profile] = []
    profiles_km: list[Profile] = []
    geojson: Files = []
    shores: bool = True
