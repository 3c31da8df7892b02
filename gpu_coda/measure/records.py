"""One pass over a record's waveform that makes every measurement, in every band."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import RecordError
from gpu_coda.measure.coda import CODA, fit_coda
from gpu_coda.measure.dominance import own_energy
from gpu_coda.measure.energy import band_pass, longest_ringing_s
from gpu_coda.measure.measure_settings import MeasureSettings
from gpu_coda.measure.measurement import OK, BandResult, Measurement, Tables, status_column
from gpu_coda.measure.waveform import Waveform, load_waveform
from gpu_coda.survey.record import Record

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Measurer:
    tables: Tables
    measurements: Sequence[Measurement] = (CODA,)
    """In the order of their columns."""

    @property
    def measure(self) -> MeasureSettings:
        return self.tables["measure"]

    def blank(self, status: str) -> BandResult:
        """A row with no values, and one status for every measurement."""
        columns: dict[str, float | str] = {}
        for measurement in self.measurements:
            columns[status_column(measurement.name)] = status
            columns |= dict.fromkeys(measurement.columns(self.tables), math.nan)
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
        for measurement in self.measurements:
            shared = measurement.across_bands(self.tables, results)
            for result in results:
                result.columns |= shared
        return results

    @property
    def _margin_s(self) -> float:
        return 6 * longest_ringing_s(self.measure.bands_hz)

    def span_s(self, record: Record) -> tuple[float, float]:
        """The lapse times from the start of the noise to the end of the last measurement."""
        last_s = max(measurement.last_s(self.tables, record) for measurement in self.measurements)
        return record.p_travel_s - self.measure.noise_s - self._margin_s, last_s + self._margin_s

    def load(self, record: Record) -> list[Waveform]:
        """Only the part that is measured: most of the time would go to filtering the rest."""
        from_s, to_s = self.span_s(record)
        waveforms = [load_waveform(channel, record.origin_s, from_s, to_s) for channel in record.channels]
        quiet_s = min((~one.spoilt[one.lapse_s < record.p_travel_s]).sum() / one.rate_hz for one in waveforms)
        if quiet_s < min(self.measure.noise_s / 2, self._margin_s):  # the noise may have to be found after the coda
            return [load_waveform(channel, record.origin_s, from_s, 4 * to_s) for channel in record.channels]
        return waveforms

    def _in_band(self, record: Record, waveforms: list[Waveform], band_hz: tuple[float, float]) -> BandResult:
        try:
            energy = own_energy(record, waveforms, band_hz, self.measure.noise_s)
        except RecordError as error:
            return self.blank(str(error))
        result = self.blank(OK)
        for measurement in self.measurements:
            try:
                reading = measurement.read(self.tables, record, energy)
            except RecordError as error:
                last_s = measurement.last_s(self.tables, record)
                causes = [str(error), *(span.status for span in energy.lost if span.from_s < last_s)]
                result.columns[status_column(measurement.name)] = causes[-1]
                continue
            result.columns |= zip(measurement.columns(self.tables), reading.values, strict=True)
            if reading.residuals is not None:
                result.residuals = reading.residuals
        return result

    def steps(self, record: Record, band_hz: tuple[float, float]) -> dict[str, Array]:
        """What a figure needs to show one record's way to its residuals, as far as it gets."""
        waveforms = self.load(record)
        energy = own_energy(record, waveforms, band_hz, self.measure.noise_s)
        coda = self.tables["coda"]
        lapse_s = waveforms[0].lapse_s
        smooth_s = max(coda.smoothing_s(band_hz), coda.step_s)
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
            fit = fit_coda(record, energy, coda)
        except RecordError:
            return steps
        window_s = fit.start_s + coda.step_s * (np.arange(len(fit.residuals)) + 0.5)
        return steps | {"window_s": window_s, "decay": fit.decay, "residuals": fit.residuals}
