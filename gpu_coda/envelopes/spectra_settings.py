"""The study file's [spectra] table. It shapes the tables of sites and sources, and no image."""

from typing import Annotated

from pydantic import Field

from gpu_coda.common.settings import Number, Section
from gpu_coda.survey.select_settings import Names


class SpectraSettings(Section):
    reference_stations: Names = []
    known_mw: dict[str, Annotated[Number, Field(ge=-12, le=10)]] = {}
    density_kg_m3: Annotated[Number, Field(ge=200, le=10_000)] | None = None
    fall_off: Annotated[Number, Field(ge=1.5, le=4)] = 2.0
