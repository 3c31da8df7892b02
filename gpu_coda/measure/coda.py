"""Coda residuals of one record in one band: its energy over the decay fitted to it."""

from collections.abc import Mapping, Sequence

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.measure.decay import Decay, Span, fit_decay
from gpu_coda.measure.energy import BandEnergy, longest_ringing_s
from gpu_coda.measure.measure_settings import CodaSettings, MeasureSettings
from gpu_coda.measure.measurement import Measurement, Reading, Tables
from gpu_coda.physics import coda_models
from gpu_coda.survey.record import Record
from gpu_coda.survey.select_settings import SelectSettings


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
    """The decay of a record's coda over the windows of [coda], and what is left of it."""
    span = Span(
        start_s=coda_start_s(record, energy.ringing_s, settings),
        step_s=settings.step_s,
        windows=settings.windows,
        shortest_s=settings.shortest_s,
        smooth_s=settings.smoothing_s(energy.band_hz),
        min_signal_to_noise=settings.min_signal_to_noise,
        min_correlation=settings.min_correlation,
    )

    def log_reference(lapse_s: Array) -> Array:
        return log_reference_decay(record, lapse_s, settings.decay, settings.spreading, settings.scattering_per_km)

    return fit_decay(energy, span, log_reference)


def median_qc_inv(qc_inv: Array) -> str:
    """For the console. Imported residuals have none."""
    return f"median 1/Qc {np.median(qc_inv):.4f}" if np.isfinite(qc_inv).any() else ""


class Coda(Measurement):
    """The residuals, which every study measures."""

    name = "coda"
    keys = {
        "grid": ["origin"],
        "select": SelectSettings.model_fields,
        "measure": MeasureSettings.model_fields,
        "coda": CodaSettings.model_fields,
    }

    def columns(self, tables: Tables) -> Sequence[str]:
        return "coda_qc_inv", "coda_correlation", "coda_start_s", "coda_length_s", "coda_signal_to_noise"

    def last_s(self, tables: Tables, record: Record) -> float:
        ringing_s = longest_ringing_s(tables["measure"].bands_hz)
        return coda_start_s(record, ringing_s, tables["coda"]) + tables["coda"].length_s

    def read(self, tables: Tables, record: Record, energy: BandEnergy) -> Reading:
        fit = fit_coda(record, energy, tables["coda"])
        length_s = len(fit.residuals) * tables["coda"].step_s
        return Reading([fit.qc_inv, fit.correlation, fit.start_s, length_s, fit.signal_to_noise], fit.residuals)

    def summary(self, usable: Mapping[str, Array]) -> str:
        return median_qc_inv(usable["coda_qc_inv"])


CODA = Coda()
