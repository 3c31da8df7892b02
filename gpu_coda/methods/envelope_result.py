"""From a finished envelope fit to the method's result."""

from typing import NamedTuple

import numpy as np

from gpu_coda.appraisal.scaling import Scaling
from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.fitting import Fit, Linearisation
from gpu_coda.envelopes.forward import Survey
from gpu_coda.envelopes.media import Stage
from gpu_coda.envelopes.opacity import opacity
from gpu_coda.envelopes.priors import ABSORPTION, FIELDS
from gpu_coda.envelopes.ringing import TIMES
from gpu_coda.envelopes.scoring import shapes
from gpu_coda.envelopes.uncertainty import uncertainty_of
from gpu_coda.inference.verdict import Supported
from gpu_coda.methods.envelope_records import EnvelopeFit, FieldFit, HeldOut, Noise, Sites
from gpu_coda.methods.envelope_verdict import judge
from gpu_coda.methods.image import Estimate, Result

CONSTRAINED, SUPPORTED = 0.02, 0.2
"""The least variance reductions of a block that keeps its value, and of one that is not faded."""

_OPAQUE = 1.0  # mean free paths


class Posed(NamedTuple):
    survey: Survey
    records: Array
    """Their numbers in the measurements."""
    event_names: Array
    station_names: Array


def scalings_of(survey: Survey, coefficients: Array) -> tuple[Scaling, ...]:
    """The reference is the medium without its lateral structure."""
    return tuple(Scaling(profile, logarithmic=True) for profile in _profiles(survey, coefficients))


def _profiles(survey: Survey, coefficients: Array) -> Array:
    """(fields, the image's depths)."""
    logarithms = survey.media.on_image(survey.media.profiles(coefficients)[..., None, None])[..., 0, 0]
    return np.exp(survey.first_guess[:, None] + logarithms)


def result_of(posed: Posed, fit: Fit, linear: Linearisation) -> Result:
    survey = posed.survey
    media = survey.media
    progress = fit.progress
    support, held_out, coefficients = judge(fit, linear)
    opacities = opacity(survey, coefficients)
    uncertainty = uncertainty_of(linear, opacities)
    models = media.on_image(media.lateral_logarithms(coefficients))
    scalings = scalings_of(survey, coefficients)
    uniform_fits = _profiles(survey, progress.fitted(Stage.UNIFORM).coefficients)[:, 0]
    layered_fits = _profiles(survey, progress.fitted(Stage.LAYERED).coefficients)

    estimates = []
    for field in range(FIELDS):
        reduction = media.on_image(uncertainty.variance_reductions[field])
        record = FieldFit(
            log_uncertainty=media.on_image(uncertainty.deviations[field]),
            variance_reduction=reduction,
            uniform_fit=uniform_fits[field],
            layered_fit=layered_fits[field],
            lateral_spread=progress.of_modes[field, 0],
            lateral_length_km=progress.of_modes[field, 1],
            lateral_flatness=progress.of_modes[field, 2],
            layer_spread=progress.of_levels[field, 0],
            layer_length_km=progress.of_levels[field, 1],
            coefficients=coefficients[field],
        )
        supported = Supported(_well_constrained(models[field], record.log_uncertainty, reduction) & support.holds)
        # However few the data, the blocks that they sense best keep a value, so that there is an image to judge.
        constrained = reduction >= min(CONSTRAINED, 0.5 * reduction.max())
        if field == ABSORPTION:
            constrained &= media.on_image(opacities) <= max(_OPAQUE, np.median(opacities))
        estimates.append(Estimate(models[field], scalings[field], constrained, [record, supported]))
    trade_off = media.on_image(uncertainty.trade_off)
    return Result(estimates, _hits(survey), [support, _envelope_fit(posed, fit, linear, held_out, trade_off)])


def _well_constrained(anomalies: Array, deviations: Array, reductions: Array) -> Array:
    """A patch that stands apart must be clearly so: cells at the grid's edge also answer for all that is beyond."""
    from scipy.ndimage import binary_propagation

    stands_out = (np.abs(anomalies) > 2 * deviations) & (reductions >= SUPPORTED / 2)
    candidates = (reductions >= SUPPORTED) | stands_out
    return binary_propagation(candidates & (reductions >= min(1.5 * SUPPORTED, reductions.max())), mask=candidates)


def _envelope_fit(
    posed: Posed, fit: Fit, linear: Linearisation, held_out: HeldOut | None, trade_off: Array
) -> EnvelopeFit:
    survey = posed.survey
    progress = fit.progress
    station_curves = linear.design.curves(linear.posterior.mean)
    residuals = linear.data - linear.design.predict(linear.posterior.mean)
    log_sizes = linear.scatter.log_sizes(residuals)
    log_gains = station_curves.mean(axis=1)
    sites = Sites(
        station=posed.station_names,
        event=posed.event_names,
        station_gain=np.exp(log_gains - log_gains.mean()),
        station_curve=station_curves - log_gains[:, None],
        station_ringing=progress.shares,
        ringing_time_s=TIMES * survey.delays_s[1],
        station_records=np.bincount(survey.stations).astype(float),
        event_size=np.exp(survey.event_offsets + log_sizes + log_gains.mean()),
        event_records=np.bincount(survey.events).astype(float),
    )
    noise = Noise(
        noise=progress.noise,
        station_spreads=progress.of_curves,
        ringing_spreads=progress.of_shares,
        record_trust=progress.trust,
        outlier_variance=progress.outlier_variance,
    )
    plain = progress.plain_residuals
    assert plain is not None
    simulated = np.isfinite(linear.scatter.own_variance)
    distances_km = np.linalg.norm(survey.media.sources_km - survey.media.stations_km, axis=1)
    return EnvelopeFit(
        sites=sites,
        scatter=noise,
        held_out=held_out,
        trade_off=trade_off,
        speed_km_s=float(np.median(distances_km / survey.transport.direct_s)),
        particles=progress.particles,
        simulation_error=(progress.particles_at_unit_error / progress.particles) ** 0.5,
        step_change=np.array(progress.step_changes),
        window_edges_s=survey.delays_s,
        record_number=posed.records.astype(float),
        observed_log_energy=survey.log_energies,
        fitted_log_energy=np.where(simulated, survey.log_energies - linear.scatter.without_sizes(residuals), np.nan),
        uniform_log_energy=survey.log_energies - shapes(plain) + 0 * plain,
    )


def _hits(survey: Survey) -> Array:
    """The records whose last window holds energy that could have scattered in the block, on straight paths."""
    media = survey.media
    centres_km = media.grid.centres_km().astype(np.float32)
    ends_km = np.concatenate([media.sources_km, media.stations_km]).astype(np.float32)
    sites_km, sites = np.unique(ends_km, axis=0, return_inverse=True)
    sources, stations = sites.reshape(2, -1)
    last_windows = survey.windows - np.isfinite(survey.log_energies)[:, ::-1].argmax(axis=1)
    paths_km = survey.speed_km_s * (survey.transport.direct_s + survey.delays_s[last_windows]) + media.grid.detail_km
    counts = []
    for some_km in np.array_split(centres_km, 1 + len(centres_km) * len(sources) // 2**22):
        legs_km = np.linalg.norm(sites_km[:, None] - some_km, axis=-1)
        counts.append((legs_km[sources] + legs_km[stations] <= paths_km[:, None]).sum(axis=0))
    return np.ceil(media.on_image(np.concatenate(counts).reshape(media.grid.shape)) - 1e-3).astype(int)
