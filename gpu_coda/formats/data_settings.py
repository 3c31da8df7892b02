"""The study file's [data] table."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from gpu_coda.common.settings import Positive, Section

PickHeader = Literal["auto", "none", "a", "t0", "t1", "t2", "t3", "t4", "t5", "t6", "t7", "t8", "t9"]


def _components(letters: str) -> str:
    chosen = letters.upper().replace("1", "N").replace("2", "E")
    if not chosen or set(chosen) - set("ZNE") or len(set(chosen)) < len(chosen):
        raise ValueError('give one to three of Z, N and E, such as "Z", "NE" or "ZNE"')
    return "".join(letter for letter in "ZNE" if letter in chosen)


Paths = Annotated[str, Field(min_length=1)] | Annotated[list[str], Field(min_length=1)]


class DataSettings(Section):
    waveforms: Paths | None = None
    residuals: str | None = None
    events: Paths | None = None
    stations: Paths | None = None
    picks: Paths | None = None
    components: Annotated[str, AfterValidator(_components)] = "Z"
    p_header: PickHeader = "auto"
    s_header: PickHeader = "auto"
    depth_unit: Literal["auto", "km", "m"] = "auto"
    remove_response: bool = False
    decluster_km: Positive | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.waveforms is None) == (self.residuals is None):
            raise ValueError("give waveforms (a folder, a glob or a list), or else residuals")
        if self.residuals and not (self.events and self.stations):
            raise ValueError("residuals need events and stations, for their positions")
        return self
