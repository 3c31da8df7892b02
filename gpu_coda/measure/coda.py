"""Coda residuals of one record in one band: its energy over the decay fitted to it."""

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.measure.decay import Decay, Span, fit_decay
from gpu_coda.measure.energy import BandEnergy
from gpu_coda.measure.measure_settings import CodaSettings
from gpu_coda.physics import coda_models
from gpu_coda.survey.record import Record


def log_reference_decay(
    record: Record, lapse_s: Array, decay: str, spreading: float, scattering_per_km: float | None = None
) -> Array:
    """ln G(t), but for a constant."""
    if decay == "power":
        return -spreading * np.log(lapse_s)
    distance_km = max(record.distance_km, 1e-9)
    speed_km_s = distance_km / max(record.s_travel_s, 1e-9)
    if decay in ("sato", "common"):
        # Loss by scattering is left out: it is exponential, so it belongs to Qc.
        return coda_models.log_single_scattering(distance_km, lapse_s, speed_km_s, 1e-12)
    assert scattering_per_km
    model = coda_models.log_diffusion if decay == "diffusion" else coda_models.log_paasschens
    return model(distance_km, lapse_s, speed_km_s, scattering_per_km)


def coda_start_s(record: Record, ringing_s: float, settings: CodaSettings) -> float:
    """Never so early that the filter has smeared the direct S wave into it."""
    return max(settings.start_factor * record.s_travel_s, record.s_travel_s + 2 * ringing_s)


def fit_coda(record: Record, energy: BandEnergy, settings: CodaSettings) -> Decay:
    start_s, smooth_s = coda_start_s(record, energy.ringing_s, settings), settings.smoothing_s(energy.band_hz)
    span = Span(
        start_s,
        settings.step_s,
        settings.windows,
        settings.shortest_s,
        smooth_s,
        settings.min_signal_to_noise,
        settings.min_correlation,
    )
    model = settings.decay, settings.spreading, settings.scattering_per_km
    return fit_decay(energy, span, lambda lapse_s: log_reference_decay(record, lapse_s, *model))
