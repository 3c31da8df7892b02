"""The study file's [data] table."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from gpu_coda.common.settings import Positive, Section

PickHeader = Literal["auto", "none", "a", "t0", "t1", "t2", "t3", "t4", "t5", "t6", "t7", "t8", "t9"]
Units = Literal["m", "m/s", "m/s**2", "nm", "nm/s", "nm/s**2"]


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
    units: Units | None = None
    decluster_km: Positive | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.waveforms is None) == (self.residuals is None):
            raise ValueError("give waveforms (a folder, a glob or a list), or else residuals")
        if self.residuals and not (self.events and self.stations):
            raise ValueError("residuals need events and stations, for their positions")
        return self

    @model_validator(mode="after")
    def _corrected_once(self) -> Self:
        if self.units and self.remove_response:
            raise ValueError(
                "units says that the waveforms are already corrected, and remove_response that they are not; keep one"
            )
        return self

    @model_serializer(mode="wrap")
    def _without_unset_units(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Stored results are known by a digest of this table, which a key that is not used must not change."""
        return {key: value for key, value in serialise(self).items() if key != "units" or value}
