"""The study file's tables for solvers. The Python functions take the same keys."""

from typing import Annotated, Literal

from pydantic import Field

from gpu_coda.common.limits import MOST_ITERATIONS
from gpu_coda.common.settings import Count, Number, Positive, Section, Seed

Relaxation = Annotated[Number, Field(gt=0, lt=2)]
Iterations = Annotated[Count, Field(le=MOST_ITERATIONS)]


class SirtSettings(Section):
    weighting: Literal["sums", "thesis"] = "sums"
    iterations: Iterations | None = None
    subsets: Count | None = None
    relaxation: Relaxation = 1.0
    nonnegative: bool = True
    terms: bool = True
    seed: Seed = 0


class ArtSettings(Section):
    iterations: Iterations = 5
    relaxation: Relaxation = 0.01
    nonnegative: bool = True


class LeastSquaresSettings(Section):
    damping: Positive | Literal["held_out", "l_curve"] = "held_out"
    smoothing_km: Positive | Annotated[list[Positive], Field(min_length=1)] | None = None
    prior: Literal["auto", "smooth", "sparse"] = "auto"
    robust: bool = True
    terms: bool = True
    iterations: Iterations = 100
    seed: Seed = 0
