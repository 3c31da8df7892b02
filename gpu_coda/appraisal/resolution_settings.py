"""The study file's [resolution] table."""

from typing import Annotated, Literal

from pydantic import Field

from gpu_coda.common.limits import MOST_DRAWS, MOST_FOLDS
from gpu_coda.common.settings import Number, Positive, Section, Seed
from gpu_coda.earth.bodies import Body

Draws = Annotated[int, Field(ge=0, le=MOST_DRAWS)]


class ResolutionSettings(Section):
    null_draws: Draws = 39
    bootstrap_draws: Draws = 12
    folds: Annotated[int, Field(ge=2, le=MOST_FOLDS)] | Literal[0] = 5
    probes: Draws = 12
    cell_km: Positive | None = None
    contrast: Annotated[Number, Field(gt=0, le=1)] = 0.5
    noise: bool = True
    bodies: (
        dict[Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]*$")], Annotated[list[Body], Field(min_length=1)]] | None
    ) = None
    seed: Seed = 0
