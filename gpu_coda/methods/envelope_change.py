"""One band's change with time, as images/envelope_change.nc has it. See docs/formats.md."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import BLOCKS
from gpu_coda.envelopes.change import ChangeBasis, fit_change, with_periods
from gpu_coda.envelopes.change_maps import BODY_WIDTHS, ChangeMaps, PeriodChange
from gpu_coda.envelopes.forward import Simulated
from gpu_coda.envelopes.model import EnvelopeModel
from gpu_coda.inference.verdict import SIGNIFICANCE
from gpu_coda.methods.envelope_records import QUANTITY_NAMES
from gpu_coda.methods.envelope_restoring import restored, steady_sensitivity
from gpu_coda.methods.envelope_result import well_constrained
from gpu_coda.methods.monitor_settings import WHOLE_VOLUME

if TYPE_CHECKING:
    from xarray import Dataset

_ENERGY_PARTICLES, _JACOBIAN_PARTICLES = 2, 4  # times those of the fit's last step, which built on the steps before
_CLEAR_OF_NOISE = 4.0  # in energy

_MAPS = {
    "log_change": "change of the natural logarithm since the first period",
    "log_change_uncertainty": "its standard deviation",
    "log_change_supported": "1 where the period's change is significant and the data constrain the block",
    "smallest_log_change": "peak of a Gaussian body, centred here, that would be found four times in five",
}
_SERIES = {
    "region_log_change": "change of the natural logarithm, if it is even over the region",
    "region_log_change_uncertainty": "its standard deviation",
}


def _clear_of_noise(simulated: Simulated, fitted_log_energies: Array, noise_energies: Array) -> Simulated:
    """Without the last windows of a record, where it is expected to be near the noise.

    Those were measured only if chance raised them. So a noisier period, or smaller events, would seem to absorb less.
    """
    clear = fitted_log_energies > np.log(_CLEAR_OF_NOISE * np.fmax(noise_energies, 1e-300))[:, None]
    kept = np.logical_or.accumulate(clear[:, ::-1], axis=1)[:, ::-1]
    return Simulated(np.where(kept, simulated.log_energies, np.nan), np.where(kept, simulated.variance, np.inf))


class Records(NamedTuple):
    """Of a band, in the order of its data."""

    periods: Array
    """Those of period -1 help to fix the medium, and no more."""
    noise_energies: Array


def changes_of(
    model: EnvelopeModel, image: "Dataset", records: Records, regions: Mapping[str, Array], seed: int
) -> tuple[dict[int, PeriodChange], float]:
    """By period, and the factor on their variances."""
    simulation, periods = model.simulation, records.periods
    stored, state = restored(simulation, image)
    numbers = np.unique(periods)
    numbers = np.r_[numbers[numbers >= 0], numbers[numbers < 0]]
    dense = (periods[:, None] == numbers).argmax(axis=1)
    simulated = simulation.simulate(state.medium, _ENERGY_PARTICLES * stored.particles, (seed, 2))
    sensitivity = steady_sensitivity(simulation, state, simulated, _JACOBIAN_PARTICLES * stored.particles, (seed, 3))
    simulated = _clear_of_noise(simulated, stored.fitted_log_energy, records.noise_energies)
    model, stations = with_periods(model, dense)
    state.shares = state.shares[stations]
    fit = fit_change(model, state, simulated, sensitivity, dense)
    basis = simulation.basis
    shares = basis.on_cells(np.reshape(list(regions.values()), (-1, *basis.image_grid.shape)))
    maps = ChangeMaps(ChangeBasis(simulation.mode_covariances, len(numbers)), fit, shares)
    found = {int(period): maps.of_period(index) for index, period in enumerate(numbers) if period > 0}
    return found, fit.inflation


def change_image(
    model: EnvelopeModel, image: "Dataset", records: Records, count: int, regions: Mapping[str, Array], seed: int
) -> "Dataset | None":
    """Over `count` periods. None unless the first and another have records."""
    import xarray

    periods = records.periods
    if not ((periods == 0).any() and (periods > 0).any()):
        return None
    found, inflation = changes_of(model, image, records, regions, seed)
    basis, events = model.simulation.basis, model.simulation.data.events
    maps = np.full((len(_MAPS), len(QUANTITY_NAMES), count, *basis.image_grid.shape), np.nan, np.float32)
    series = np.full((len(_SERIES), len(QUANTITY_NAMES), count, 1 + len(regions)), np.nan)
    p_values = np.full(count, np.nan)
    maps[:2, :, 0], maps[2], series[:, :, 0] = 0, 0, 0
    for period, own in found.items():
        changes, deviations, reductions, smallest = map(basis.on_image, own[:4])
        well = np.array(list(map(well_constrained, changes, deviations, reductions)))
        maps[:, :, period] = changes, deviations, well & (own.p_value <= SIGNIFICANCE), smallest
        series[:, :, period], p_values[period] = (own.region_changes, own.region_deviations), own.p_value

    variables: dict[str, tuple] = {}
    for field, quantity in enumerate(QUANTITY_NAMES):
        shown = image[quantity].notnull().values
        for (name, long_name), values in zip(_MAPS.items(), maps[:, field], strict=True):
            flag = name.endswith("supported")
            values = np.where(shown, values, 0).astype(np.int32) if flag else np.where(shown, values, np.float32("nan"))
            variables[f"{quantity}_{name}"] = ("period", *BLOCKS), values, {"long_name": long_name, "units": "1"}
        for (name, long_name), values in zip(_SERIES.items(), series[:, field], strict=True):
            variables[f"{quantity}_{name}"] = ("period", "region"), values, {"long_name": long_name, "units": "1"}
    members = periods == np.arange(count)[:, None]
    for name, dimensions, numbers, long_name in (
        ("change_p_value", "period", p_values, "chance of so clear a change from the first period, without any"),
        ("period_records", "period", members.sum(axis=1), "records of the period"),
        ("period_events", "period", [len(np.unique(events[own])) for own in members], "events of the period"),
        ("variance_factor", (), inflation, "by which errors that events or paths share have widened the variances"),
        ("body_width_km", (), BODY_WIDTHS[0] * basis.length_km, "standard deviation of the smallest change's body"),
    ):
        variables[name] = dimensions, numbers, {"long_name": long_name}
    variables["hits"] = BLOCKS, image["hits"].values, {"long_name": "records that sample the block", "units": "1"}
    coordinates = {name: image[name].variable for name in BLOCKS} | {
        "region": np.array([WHOLE_VOLUME, *regions], object)
    }
    return xarray.Dataset(variables, coordinates, {"quantities": " ".join(QUANTITY_NAMES)})
