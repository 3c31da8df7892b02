"""Making every measurement of a record, in every band, from its fine envelopes."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import RecordError
from gpu_coda.measure.coda import CODA, fit_coda
from gpu_coda.measure.energy import BandEnergy, Interference
from gpu_coda.measure.enveloping import UNMEASURABLE, Enveloper
from gpu_coda.measure.fine_envelopes import RecordEnvelopes, band_pass
from gpu_coda.measure.measurement import OK, BandResult, Measurement, Tables, status_column
from gpu_coda.measure.network import Network, compare_records
from gpu_coda.measure.waveform import load_waveform
from gpu_coda.survey.record import Record

NOISE_COLUMN = "noise_energy"
OTHER_EVENT_COLUMN = "other_event_s"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Measurer:
    tables: Tables
    measurements: Sequence[Measurement] = (CODA,)
    """In the order of their columns."""

    @cached_property
    def enveloper(self) -> Enveloper:
        return Enveloper(self.tables["measure"])

    @property
    def bands_hz(self) -> list[tuple[float, float]]:
        return self.tables["measure"].bands_hz

    def last_s(self, record: Record) -> float:
        """The latest lapse time that any measurement needs."""
        return max(measurement.last_s(self.tables, record) for measurement in self.measurements)

    def envelopes(self, record: Record) -> RecordEnvelopes:
        """Read from the waveforms."""
        return RecordEnvelopes(record.problem) if record.problem else self.enveloper(record, self.last_s(record))

    def compare(self, records: Sequence[Record], envelopes: Sequence[RecordEnvelopes]) -> Network:
        return compare_records(self.enveloper, records, envelopes, self.tables["coda"].length_s, self.last_s)

    def blank(self, status: str) -> BandResult:
        """A row with no values, and one status for every measurement."""
        columns: dict[str, float | str] = {}
        for measurement in self.measurements:
            columns[status_column(measurement.name)] = status
            columns |= dict.fromkeys(measurement.columns(self.tables), math.nan)
        return BandResult(columns | {NOISE_COLUMN: math.nan, OTHER_EVENT_COLUMN: math.nan})

    def __call__(
        self, record: Record, envelopes: RecordEnvelopes, interference: Sequence[Interference]
    ) -> list[BandResult]:
        try:
            results = [self._in_band(record, envelopes, *band) for band in enumerate(interference)]
        except (ValueError, ArithmeticError) as error:
            _log.warning("%s cannot be measured: %r", record.file, error)
            return [self.blank(UNMEASURABLE) for _ in interference]
        for measurement in self.measurements:
            shared = measurement.across_bands(self.tables, results)
            for result in results:
                result.columns |= shared
        return results

    def energy(self, record: Record, envelopes: RecordEnvelopes, band: int, interference: Interference) -> BandEnergy:
        """The event's own. Raises a RecordError if the record has none in this band."""
        energy = self.enveloper.energy(record, envelopes, band)
        energy.interference = interference
        return energy

    def _in_band(self, record: Record, envelopes: RecordEnvelopes, band: int, interference: Interference) -> BandResult:
        try:
            energy = self.energy(record, envelopes, band, interference)
        except RecordError as error:
            return self.blank(str(error))
        result = self.blank(OK)
        result.columns[NOISE_COLUMN] = float(energy.noise.at(record.p_travel_s))
        result.columns[OTHER_EVENT_COLUMN] = min((span.from_s for span in interference.lost), default=math.nan)
        for measurement in self.measurements:
            try:
                reading = measurement.read(self.tables, record, energy)
            except RecordError as error:
                result.columns[status_column(measurement.name)] = self._cause(error, measurement, record, interference)
                continue
            result.columns |= zip(measurement.columns(self.tables), reading.values, strict=True)
            if reading.residuals is not None:
                result.residuals = reading.residuals
        return result

    def _cause(self, error: RecordError, measurement: Measurement, record: Record, interference: Interference) -> str:
        """Another event, if it takes part of what is measured and the noise has not come first."""
        last_s = measurement.last_s(self.tables, record)
        spans = [span for span in interference.lost if span.from_s < last_s]
        if not spans or str(error).endswith("too near the noise"):
            return str(error)
        return min(spans, key=lambda span: span.status).status  # a listed event before one that was only found

    def steps(self, record: Record, energy: BandEnergy) -> dict[str, Array]:
        """What a figure needs to show one record's way from its waveform to its residuals, as far as it gets."""
        span_s = self.enveloper.noise_from_s(record), self.last_s(record) + self.enveloper.margin_s
        waveform = load_waveform(record.lead, record.origin_s, *span_s, self.bands_hz)
        coda = self.tables["coda"]
        lapse_s = waveform.lapse_s
        smooth_s = max(coda.smoothing_s(energy.band_hz), coda.step_s)
        steps = {
            "lapse_s": lapse_s,
            "samples": waveform.samples,
            "filtered": band_pass(waveform.samples, waveform.rate_hz, energy.band_hz),
            "energy": energy.smoothed(lapse_s, smooth_s),
            "recorded": energy.recorded(lapse_s - smooth_s / 2, lapse_s + smooth_s / 2),
            "noise": energy.noise.at(lapse_s),
            "travel_s": np.array([record.p_travel_s, record.s_travel_s]),
            "band_hz": np.array(energy.band_hz),
        }
        try:
            fit = fit_coda(record, energy, coda)
        except RecordError:
            return steps
        window_s = fit.start_s + coda.step_s * (np.arange(len(fit.residuals)) + 0.5)
        return steps | {"window_s": window_s, "decay": fit.decay, "residuals": fit.residuals}
