"""The study file's [synth] table."""

from pydantic import Field

from gpu_coda.common.settings import Count, NonNegative, Positive, Section, Seed
from gpu_coda.earth.bodies import Body


class SynthSettings(Section):
    events: str
    stations: str
    records: Count | None = None
    bodies: list[Body] = Field(default_factory=list)
    absorption_per_s: NonNegative = 0.15
    noise: NonNegative = 0.05
    rate_hz: Positive = 50.0
    coda_s: Positive = 22.0
    scatterers: Count = 40_000
    seed: Seed = 0
