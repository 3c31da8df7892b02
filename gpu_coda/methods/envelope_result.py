"""From a finished envelope fit to the method's result."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpu_coda.appraisal.scaling import Scaling
from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.basis import Stage
from gpu_coda.envelopes.effort import PLANS
from gpu_coda.envelopes.fitting import Fitting, Step
from gpu_coda.envelopes.forward import Medium, Simulation
from gpu_coda.envelopes.judging import Examined, Judged, judge
from gpu_coda.envelopes.medium_blocks import ABSORPTION, MODES, PROFILES
from gpu_coda.envelopes.missing_physics import MISSING, on_records
from gpu_coda.envelopes.opacity import opacity
from gpu_coda.envelopes.reverberation import TIMES
from gpu_coda.envelopes.scoring import shapes
from gpu_coda.envelopes.site_blocks import COMMON_SHARES, COSINES, CURVES, SHARES
from gpu_coda.envelopes.term_errors import term_errors
from gpu_coda.envelopes.together import Finished
from gpu_coda.envelopes.uncertainty import uncertainty_of
from gpu_coda.inference.verdict import Supported
from gpu_coda.methods.envelope_physics import Physics
from gpu_coda.methods.envelope_records import (
    Choices,
    Convergence,
    FieldFit,
    ForSpectra,
    HeldOut,
    Noise,
    Sites,
    Speeds,
    StoredFit,
)
from gpu_coda.methods.envelope_setting import Setting
from gpu_coda.methods.image import Estimate, Result

CONSTRAINED, SUPPORTED = 0.02, 0.2
"""The least variance reductions of a block that keeps its value, and of one that is not faded."""

_OPAQUE = 1.0  # mean free paths


def scalings_of(simulation: Simulation, coefficients: Array) -> tuple[Scaling, ...]:
    """The reference is the medium without its lateral structure."""
    return tuple(Scaling(profile, logarithmic=True) for profile in _profiles(simulation, coefficients))


def _profiles(simulation: Simulation, coefficients: Array) -> Array:
    """(fields, the image's depths)."""
    logarithms = simulation.profiles(coefficients)
    return np.exp(simulation.basis.on_image(logarithms[..., None, None])[..., 0, 0])


def result_of(finished: Finished, examined: Examined, lenses_p_value: float, records: Array, *others: Any) -> Result:
    """`records` are its records' numbers in the measurements. `others` are stored with it."""
    fitting, step, _ = finished
    simulation, state = fitting.simulation, fitting.state
    basis = simulation.basis
    judged = judge(fitting, step, examined, lenses_p_value)
    coefficients = judged.medium.coefficients
    opacities = opacity(simulation, coefficients)
    uncertainty = uncertainty_of(fitting, step, coefficients, opacities, examined.speeds)
    anomalies = basis.on_image(basis.lateral_logarithms(coefficients))
    media = np.exp(simulation.image_logarithms(coefficients))
    scalings = scalings_of(simulation, coefficients)
    uniform = fitting.ended(Stage.UNIFORM)
    uniform_profiles = simulation.profiles(uniform.medium.coefficients)
    uniform_fits = np.exp(np.average(uniform_profiles, axis=1, weights=basis.attention.sum(axis=(1, 2))))
    layered_fits = _profiles(simulation, judged.layered_coefficients)

    estimates = []
    for field, (modes, profile) in enumerate(zip(MODES, PROFILES, strict=True)):
        reduction = basis.on_image(uncertainty.variance_reductions[field])
        sensed = np.where((reduction >= CONSTRAINED).any(axis=(1, 2)), 1, np.nan)
        layer_means = np.average(np.log(media[field]), axis=(1, 2), weights=basis.on_image(basis.attention))
        record = FieldFit(
            log_uncertainty=basis.on_image(uncertainty.deviations[field]),
            variance_reduction=reduction,
            uniform_fit=uniform_fits[field],
            layered_fit=layered_fits[field],
            lateral_spread=state.parameters[modes][0],
            lateral_length_km=state.parameters[modes][1],
            lateral_flatness=state.parameters[modes][2],
            layer_spread=state.parameters[profile][0],
            layer_length_km=state.parameters[profile][1],
            coefficients=coefficients[field],
            filled=media[field].astype(np.float32),
            uniform_log_uncertainty=uniform.constant_deviations[field],
            layer_mean=np.exp(layer_means) * sensed,
            layer_log_uncertainty=basis.on_image(uncertainty.level_deviations[field, :, None, None])[:, 0, 0] * sensed,
        )
        well = well_constrained(anomalies[field], record.log_uncertainty, reduction)
        # However few the data, the blocks that they sense best keep a value, so that there is an image to judge.
        constrained = reduction >= min(CONSTRAINED, 0.5 * reduction.max())
        if field == ABSORPTION:
            constrained &= basis.on_image(opacities) <= max(_OPAQUE, np.median(opacities))
        own = [record, Supported(well & judged.support.holds)]
        estimates.append(Estimate(scalings[field].model_of(media[field]), scalings[field], constrained, own))
    fit = _envelope_fit(fitting, step, examined, judged, records, basis.on_image(uncertainty.trade_off))
    spectra = ForSpectra.of(simulation, term_errors(fitting.model.sites, step.solved))
    speeds = Speeds(examined.speeds.speed_rms, lenses_p_value) if examined.speeds else None
    stored = [judged.support, fit, Setting.of(simulation), spectra, speeds, *others]
    return Result(estimates, hits_of(simulation), stored)


def well_constrained(anomalies: Array, deviations: Array, reductions: Array) -> Array:
    """A patch that stands apart must be clearly so: cells at the grid's edge also answer for all that is beyond."""
    from scipy.ndimage import binary_propagation

    stands_out = (np.abs(anomalies) > 2 * deviations) & (reductions >= SUPPORTED / 2)
    candidates = (reductions >= SUPPORTED) | stands_out
    return binary_propagation(candidates & (reductions >= min(1.5 * SUPPORTED, reductions.max())), mask=candidates)


def _sites_and_residuals(fitting: Fitting, judged: Judged) -> tuple[Sites, Medium, Array]:
    """The other terms that go with the image as it is stored, and what they all leave of the data."""
    model, state, data = fitting.model, replace(fitting.state, shares=judged.shares), fitting.simulation.data
    state.medium, simulated = judged.medium, judged.simulated
    # Reverberation is not linear, and its shares are bounded. So it is held while the rest is fitted the last times.
    for own in [model] * 2 + [replace(model, reverberation=False)] * 3:
        linear = own.linearise(simulated, None, state, Stage.VOLUME)
        mixed = linear.mixed
        right_hand_side = mixed.right_hand_side(mixed.covariance.weighted(linear.data))
        unknowns = mixed.posterior(model.priors(mixed, state), right_hand_side).mean
        added = on_records(fitting.simulation.geometry, unknowns[MISSING] - state.medium.missing)
        simulated = simulated._replace(log_energies=simulated.log_energies + added)
        state.medium = state.medium._replace(missing=unknowns[MISSING])
        if own.reverberation:
            state.shares = model.sites.shares(unknowns)
    residuals = linear.data - mixed.predict(unknowns)
    curves = model.sites.curves(unknowns)
    log_gains = curves.mean(axis=1)
    log_sizes = fitting.simulation.event_offsets + mixed.covariance.best_levels(residuals) + log_gains.mean()
    sites = Sites(
        station=data.station_names,
        event=data.event_names,
        station_gain=np.exp(log_gains - log_gains.mean()),
        station_curve=curves - log_gains[:, None],
        station_ringing=state.shares,
        ringing_time_s=TIMES * data.delays_s[1],
        station_records=np.bincount(data.stations).astype(float),
        event_size=np.exp(log_sizes),
        event_records=np.bincount(data.events).astype(float),
        station_x_km=data.station_places_km[:, 0],
        station_y_km=data.station_places_km[:, 1],
        station_incidence=model.sites.incidence(unknowns),
        incidence_cosine=COSINES,
    )
    left = np.where(np.isfinite(linear.compared.variance), mixed.covariance.less_levels(residuals), np.nan)
    return sites, state.medium, left


def _envelope_fit(
    fitting: Fitting, step: Step, examined: Examined, judged: Judged, records: Array, trade_off: Array
) -> StoredFit:
    simulation, state, course = fitting.simulation, fitting.state, fitting.course
    data = simulation.data
    sites, medium, residuals = _sites_and_residuals(fitting, judged)
    short_shares = [state.parameters.get(name, [0.0])[0] for name in (COMMON_SHARES, SHARES)]
    noise = Noise(
        noise=np.array(
            [np.hypot(state.spreads[name], state.spreads[f"path {name}"]) for name in ("level", "direct", "windows")]
        ),
        station_spreads=state.parameters[CURVES],
        ringing_spreads=np.array(short_shares),
        record_trust=state.robust_weights,
        outlier_variance=state.outlier_variance,
    )
    held_out = None
    if examined.predicted:
        layered, volume = examined.predicted
        held_out = HeldOut(layered, volume, layered if fitting.model.reverberation else np.nan)
    observed, plain = np.log(data.energies), examined.plain_residuals
    sizes = judged.sizes
    return StoredFit(
        sites=sites,
        scatter=noise,
        held_out=held_out,
        choices=Choices.of(step.linear.mixed, state),
        convergence=Convergence(
            fitting.effort.has_converged(sizes, PLANS[Stage.VOLUME]),
            sizes.change,
            sizes.noise,
            1 - course.round_weights[0],
        ),
        trade_off=trade_off,
        speed_km_s=float(np.median(data.distances_km / simulation.transport.direct_s)),
        particles=step.spent.energies,
        simulation_error=(course.particles_at_unit_error / step.spent.energies) ** 0.5,
        step_change=np.array(course.step_changes),
        window_edges_s=data.delays_s,
        record_number=records.astype(float),
        observed_log_energy=observed,
        fitted_log_energy=observed - residuals,
        uniform_log_energy=observed - shapes(plain) + 0 * plain,
        physics=Physics.of(simulation, medium, step.solved, judged.surface_cases),
    )


def hits_of(simulation: Simulation) -> Array:
    """The records whose last window holds energy that could have scattered in the block, on straight paths."""
    basis, data = simulation.basis, simulation.data
    centres_km = basis.grid.centres_km().astype(np.float32)
    ends_km = np.concatenate([data.sources_km, data.stations_km]).astype(np.float32)
    sites_km, sites = np.unique(ends_km, axis=0, return_inverse=True)
    sources, stations = sites.reshape(2, -1)
    last_windows = data.windows - np.isfinite(data.log_energies)[:, ::-1].argmax(axis=1)
    lapse_s = simulation.transport.direct_s + data.delays_s[last_windows]
    paths_km = simulation.speed_km_s * lapse_s + basis.grid.detail_km
    counts = []
    for some_km in np.array_split(centres_km, 1 + len(centres_km) * len(sources) // 2**22):
        legs_km = np.linalg.norm(sites_km[:, None] - some_km, axis=-1)
        counts.append((legs_km[sources] + legs_km[stations] <= paths_km[:, None]).sum(axis=0))
    return np.ceil(basis.on_image(np.concatenate(counts).reshape(basis.grid.shape)) - 1e-3).astype(int)
