"""Source spectra and moment magnitudes, from the event sizes of a stored envelope image."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.source_fit import Bands, SourceFit, Sources, Spectra
from gpu_coda.envelopes.spectra_settings import SpectraSettings
from gpu_coda.measure.fine_envelopes import noise_bandwidth_hz, power_nodes
from gpu_coda.measure.measured import ListedEvent, Measurements
from gpu_coda.methods.envelope_sites import Amplification, by_band, require_named
from gpu_coda.physics import source_spectra
from gpu_coda.physics.free_surface import coda_factor

if TYPE_CHECKING:
    from xarray import Dataset

NO_MAGNITUDES = (
    "there are no moment magnitudes, since the waveforms are in unknown units. Set data.remove_response or data.units, "
    "or name events in spectra.known_mw"
)

MW_PER_LOG_MOMENT = 1 / (1.5 * np.log(10))

# Standard deviations of ln amplitude, for what all the events share.
_SPEED_ERROR = 0.15  # that of about 5% in the speed and the density, and of the surface's response
_BAND_ERROR = 0.1  # of the reference sites in one band
_KAPPA_S, _MOST_KAPPA_ERROR = 0.01, 1.5  # their absorption takes π κ f
_UNKNOWN_SLOPE = 0.5  # of a response that was not removed, against ln f
_KNOWN_MW_ERROR = 0.05
_USUAL_CORRELATION = 0.7  # between the errors of two bands that were fitted apart

# That of 2% in the speed at one source. It is the same at all stations and in all bands, so no misfit shows it.
_OWN_SPEED_ERROR = 0.05


def has_magnitudes(measurements: Measurements, settings: SpectraSettings) -> bool:
    return measurements.in_metres_per_second or bool(settings.known_mw)


@dataclass(frozen=True, eq=False)
class Magnitudes:
    """Arrays are over the image's events."""

    images: Sequence["Dataset"]
    """Of each band that has one."""
    measurements: Measurements
    settings: SpectraSettings
    fitted_events: int | None = None
    """If only the first so many are the image's own. The others then change nothing of theirs."""
    catalogue: Mapping[str, ListedEvent] | None = None
    """By default that of the measurements."""

    @property
    def events(self) -> Array:
        return self.images[0]["event"].values

    @cached_property
    def listed(self) -> list[ListedEvent]:
        catalogue = self.measurements.events() if self.catalogue is None else self.catalogue
        return [catalogue.get(event, ListedEvent()) for event in self.events]

    @cached_property
    def bands_hz(self) -> Array:
        return np.transpose([by_band(self.images, edge) for edge in ("low_hz", "high_hz")])

    @cached_property
    def speeds_km_s(self) -> Array:
        return np.nanmean(by_band(self.images, "event_speed_km_s"), axis=1)

    def _densities_kg_m3(self, speeds_km_s: Array) -> Array:
        if self.settings.density_kg_m3:
            return np.full(speeds_km_s.shape, self.settings.density_kg_m3)
        return source_spectra.usual_density_kg_m3(speeds_km_s)

    @cached_property
    def _sites(self) -> Amplification:
        return Amplification.of(self.images, self.settings.reference_stations)

    @cached_property
    def _log_rates(self) -> Array:
        """As in `Spectra`, if the waveforms are in m/s. Energy is the mean square times the density at the stations."""
        reference = self._sites.reference
        speeds_km_s = np.nanmean(by_band(self.images, "station_speed_km_s"), axis=1)
        density_kg_m3 = reference.weights @ self._densities_kg_m3(speeds_km_s)
        widths_hz = np.array([noise_bandwidth_hz(band_hz) for band_hz in self.bands_hz])
        # The surface raises the coda as far as the direct wave shows its response. More of that means a larger size.
        components = self.measurements.components or "Z"
        raised = coda_factor(components) ** by_band(self.images, "surface_share")[1].clip(0, 1)
        to_j_hz = 1e9 * density_kg_m3 / (widths_hz * raised * len(components) / 3)
        log_energies = np.log(by_band(self.images, "event_size") * to_j_hz) + reference.log_levels
        at_sources = self.speeds_km_s[:, None]
        return source_spectra.log_moment_rate_n_m_hz(log_energies, at_sources, self._densities_kg_m3(at_sources))

    @property
    def _usual_correlations(self) -> Array:
        return _USUAL_CORRELATION + (1 - _USUAL_CORRELATION) * np.eye(len(self.images))

    @property
    def _image_correlations(self) -> Array:
        if "image_error_correlation" not in self.images[0]:
            return self._usual_correlations
        return by_band(self.images, "image_error_correlation").mean(axis=0)

    @cached_property
    def bands(self) -> Bands:
        centres_hz, reference = self.bands_hz.mean(axis=1), self._sites.reference
        of_medium = by_band(self.images, "mean_size_log_uncertainty") / 2
        covariance = np.outer(of_medium, of_medium) * self._image_correlations
        covariance += _SPEED_ERROR**2 + _BAND_ERROR**2 * np.eye(len(centres_hz))
        if not self.settings.reference_stations:
            covariance += (reference.spread / 2) ** 2 * (reference.weights**2).sum()
        slopes = [np.minimum(np.pi * _KAPPA_S * centres_hz, _MOST_KAPPA_ERROR)]
        if not self.measurements.in_metres_per_second:
            slopes.append(_UNKNOWN_SLOPE * np.log(centres_hz / centres_hz.min()))
        covariance += np.transpose(slopes) @ slopes
        frequencies_hz, weights = np.stack([power_nodes(band_hz) for band_hz in self.bands_hz], axis=1)
        return Bands(self.settings.fall_off, frequencies_hz, weights, covariance)

    @cached_property
    def log_rate_errors(self) -> Array:
        return by_band(self.images, "event_size_log_uncertainty") / 2

    def _fit(self, shift: float) -> Sources:
        errors = self.log_rate_errors
        # No two bands' sizes are tied more closely than their records' levels are.
        covariances = errors[:, :, None] * errors[:, None] * self._usual_correlations + _OWN_SPEED_ERROR**2
        spectra = Spectra(self._log_rates + shift, covariances, self.speeds_km_s)
        return SourceFit(spectra, self.bands).sources(self.fitted_events)

    @cached_property
    def _calibrated(self) -> tuple[Sources, float]:
        """And what is added to the logarithms of the spectra."""
        if not self.settings.known_mw:
            return self._fit(0), 0
        for name in self.settings.known_mw:
            require_named("known_mw", name, self.events.tolist())
        known = [self.events.tolist().index(name) for name in self.settings.known_mw]
        wanted = source_spectra.log_moment_n_m(np.array(list(self.settings.known_mw.values())))
        shift = np.mean(wanted - np.nanmax(self._log_rates - np.log(self.bands_hz.mean(axis=1)), axis=1)[known])
        for _ in range(2):  # the stress drops' prior depends on the moments
            sources = self._fit(shift)
            misfits = wanted - sources.means[known, 0]
            shift += misfits.mean()
        moment = np.array([1.0, 0, 1])
        variance = max(
            misfits.var(), sources.own_variances[known, 0].mean() + (_KNOWN_MW_ERROR / MW_PER_LOG_MOMENT) ** 2
        )
        moves = sources.shared_moves - sources.shared_moves[:, known, :1].mean(axis=1, keepdims=True) * moment
        moves = np.r_[moves, np.broadcast_to(np.sqrt(variance / len(known)) * moment, moves[:1].shape)]
        return sources._replace(means=sources.means + misfits.mean() * moment, shared_moves=moves), shift

    @property
    def sources(self) -> Sources:
        return self._calibrated[0]

    @property
    def log_rates(self) -> Array:
        """As in `Spectra`, without the errors that the events were found to share."""
        return self._log_rates + self._calibrated[1] - self.sources.population.shared_errors

    @property
    def log_errors(self) -> Array:
        """As `Sources.means`."""
        return np.sqrt(self.sources.own_variances + (self.sources.shared_moves**2).sum(axis=0))

    @property
    def mw(self) -> Array:
        return source_spectra.moment_magnitude(self.sources.means[:, 0])

    @property
    def mw_errors(self) -> Array:
        return MW_PER_LOG_MOMENT * self.log_errors[:, 0]

    @property
    def mw_relative_errors(self) -> Array:
        """Of each, less the mean of all."""
        moves = self.sources.shared_moves[..., 0]
        shared = ((moves - moves.mean(axis=1, keepdims=True)) ** 2).sum(axis=0)
        return MW_PER_LOG_MOMENT * np.sqrt(self.sources.own_variances[:, 0] + shared)

    @property
    def corners_hz(self) -> Array:
        """(events, 3): a value within the event's bands, or else a lower or an upper bound. The others are NaN."""
        heard = np.isfinite(self._log_rates)
        lowest_hz = np.where(heard, self.bands_hz[:, 0], np.inf).min(axis=1)
        highest_hz = np.where(heard, self.bands_hz[:, 1], 0).max(axis=1)
        corners_hz, (low_hz, high_hz) = np.exp(self.sources.means[:, 1]), self.sources.corner_limits_hz.T
        above, below = corners_hz > highest_hz, corners_hz < lowest_hz
        values_hz = [corners_hz, np.minimum(low_hz, highest_hz), np.maximum(high_hz, lowest_hz)]
        return np.where([~above & ~below, above, below] & (heard.sum(axis=1) > 1), values_hz, np.nan).T

    @property
    def stress_drops_mpa(self) -> Array:
        """Likewise."""
        log_moments, speeds_km_s = self.sources.means[:, :1], self.speeds_km_s[:, None]
        return np.exp(source_spectra.log_stress_drop_mpa(log_moments, np.log(self.corners_hz), speeds_km_s))
