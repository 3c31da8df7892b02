"""One pass over a record's waveform that makes every measurement, in every band."""

import logging
import math
from dataclasses import dataclass, field

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import RecordError
from gpu_coda.measure.attenuation import COLUMNS, Attenuation, frequency_law
from gpu_coda.measure.coda import coda_start_s, fit_coda
from gpu_coda.measure.energy import BandEnergy, band_pass, ringing_s
from gpu_coda.measure.measure_settings import CodaSettings, MeasureSettings
from gpu_coda.measure.waveform import Waveform, load_waveform
from gpu_coda.survey.record import Record

OK = "ok"

_CODA_COLUMNS = ("coda_qc_inv", "coda_correlation", "coda_start_s", "coda_length_s", "coda_signal_to_noise")

_log = logging.getLogger(__name__)


@dataclass
class BandResult:
    """A record's row of records.csv for one band, and its residuals."""

    columns: dict[str, float | str]
    residuals: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Measurer:
    """Residuals are always measured. `extras` names the keys of attenuation.COLUMNS that are too."""

    measure: MeasureSettings
    coda: CodaSettings
    attenuation: Attenuation | None = None
    extras: tuple[str, ...] = ()

    def blank(self, problem: str) -> BandResult:
        columns: dict[str, float | str] = {}
        for name, numbers in {"coda": _CODA_COLUMNS, **{name: COLUMNS[name] for name in self.extras}}.items():
            columns |= {f"{name}_status": problem, **dict.fromkeys(numbers, math.nan)}
        return BandResult(columns)

    def __call__(self, record: Record) -> list[BandResult]:
        try:
            if record.problem:
                raise RecordError(record.problem)
            waveforms = self.load(record)
            results = [self._in_band(record, waveforms, band_hz) for band_hz in self.measure.bands_hz]
        except RecordError as error:
            return [self.blank(str(error)) for _ in self.measure.bands_hz]
        except (ValueError, ArithmeticError) as error:
            _log.warning("%s cannot be measured: %r", record.file, error)
            return [self.blank("cannot be measured") for _ in self.measure.bands_hz]
        if "qc" in self.extras:
            law = frequency_law(
                np.mean(self.measure.bands_hz, axis=1), np.array([one.columns["qc_inv"] for one in results])
            )
            for result in results:
                result.columns |= zip(("qc_q0", "qc_exponent"), law, strict=True)
        return results

    def load(self, record: Record) -> list[Waveform]:
        """Only the part that is measured: most of the time would go to filtering the rest."""
        longest_s = max(ringing_s(band_hz) for band_hz in self.measure.bands_hz)
        from_s = record.p_travel_s - self.measure.noise_s - 6 * longest_s
        to_s = coda_start_s(record, longest_s, self.coda) + self.coda.length_s
        to_s = max(to_s, self.attenuation.last_s(record) if self.attenuation and self.extras else 0) + 6 * longest_s
        waveforms = [load_waveform(channel, record.origin_s, from_s, to_s) for channel in record.channels]
        quiet_s = min((~one.spoilt[one.lapse_s < record.p_travel_s]).sum() / one.rate_hz for one in waveforms)
        if quiet_s < min(self.measure.noise_s / 2, 6 * longest_s):  # the noise may have to be found after the coda
            return [load_waveform(channel, record.origin_s, from_s, 4 * to_s) for channel in record.channels]
        return waveforms

    def _in_band(self, record: Record, waveforms: list[Waveform], band_hz: tuple[float, float]) -> BandResult:
        try:
            energy = BandEnergy(waveforms, band_hz, record.p_travel_s, self.measure.noise_s)
        except RecordError as error:
            return self.blank(str(error))
        result = self.blank(OK)
        try:
            fit = fit_coda(record, energy, self.coda)
            values = (
                fit.qc_inv,
                fit.correlation,
                fit.start_s,
                len(fit.residuals) * self.coda.step_s,
                fit.signal_to_noise,
            )
            result.columns |= zip(_CODA_COLUMNS, values, strict=True)
            result.residuals = fit.residuals
        except RecordError as error:
            result.columns["coda_status"] = str(error)
        for name in self.extras:
            try:
                result.columns |= getattr(self.attenuation, f"measure_{name}")(record, energy)
            except RecordError as error:
                result.columns[f"{name}_status"] = str(error)
        return result

    def steps(self, record: Record, band_hz: tuple[float, float]) -> dict[str, Array]:
        """What a figure needs to show one record's way to its residuals, as far as it gets."""
        waveforms = self.load(record)
        energy = BandEnergy(waveforms, band_hz, record.p_travel_s, self.measure.noise_s)
        lapse_s, smooth_s = waveforms[0].lapse_s, max(self.coda.smoothing_s(band_hz), self.coda.step_s)
        steps = {
            "lapse_s": lapse_s,
            "samples": waveforms[0].samples,
            "filtered": band_pass(waveforms[0], band_hz),
            "energy": energy.smoothed(lapse_s, smooth_s),
            "noise": np.array([energy.noise]),
            "travel_s": np.array([record.p_travel_s, record.s_travel_s]),
            "band_hz": np.array(band_hz),
        }
        try:
            fit = fit_coda(record, energy, self.coda)
        except RecordError:
            return steps
        window_s = fit.start_s + self.coda.step_s * (np.arange(len(fit.residuals)) + 0.5)
        return steps | {"window_s": window_s, "decay": fit.decay, "residuals": fit.residuals}
