"""The study file's [synth] table."""

from typing import Annotated, Literal

from pydantic import Field

from gpu_coda.common.limits import MOST_SYNTHETIC_PARTICLES
from gpu_coda.common.settings import Count, NonNegative, Number, Positive, Section, Seed
from gpu_coda.earth.bodies import Body

Particles = Annotated[Count, Field(le=MOST_SYNTHETIC_PARTICLES)]


class SynthSettings(Section):
    events: str
    stations: str
    records: Count | None = None
    bodies: list[Body] = Field(default_factory=list)
    absorption_per_s: NonNegative = 0.15
    noise: NonNegative = 0.05
    rate_hz: Positive = 50.0
    coda_s: Positive = 22.0
    scatterers: Particles = 40_000
    seed: Seed = 0
    model: Literal["single", "multiple"] = "single"
    scattering_per_km: Positive = 0.05
    particles: Particles = 100_000
    von_karman_ak: NonNegative = 0.0
    von_karman_order: Annotated[Number, Field(gt=0, le=1)] = 0.5
    size_spread: NonNegative = 0.0
    gain_spread: NonNegative = 0.0
    radiation: Annotated[Number, Field(ge=0, le=1)] = 0.0
    reverberation_s: NonNegative = 0.0
    decay_spread_per_s: NonNegative = 0.0
