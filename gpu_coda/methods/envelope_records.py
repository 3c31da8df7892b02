"""What envelope tomography stores beside its two images. See docs/formats.md."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import BLOCKS, OWN_UNITS, block_map, curve, find_record, labels, number
from gpu_coda.envelopes.forward import Simulation
from gpu_coda.envelopes.model import State
from gpu_coda.envelopes.term_errors import TermErrors
from gpu_coda.inference.mixed_model import MixedModel
from gpu_coda.methods.envelope_physics import Physics

if TYPE_CHECKING:
    from xarray import Dataset

QUANTITY_NAMES = "scattering_per_km", "absorption_per_s"
"""In the order of the fields."""

_BY_WINDOW = ("record", "window")
_ERROR = "error"


@dataclass(frozen=True)
class FieldFit:
    """Of scattering, or of absorption."""

    log_uncertainty: Array = block_map("standard deviation of the natural logarithm")
    variance_reduction: Array = block_map("share of the variance of a lateral anomaly that the data would remove")
    uniform_fit: float = number("value in the uniform medium that fits best", OWN_UNITS)
    layered_fit: Array = curve("depth", "value in the layered medium that fits best", OWN_UNITS)
    lateral_spread: float = number("prior standard deviation of the lateral changes of the logarithm")
    lateral_length_km: float = number("their correlation length", "km")
    lateral_flatness: float = number("share of that length which holds downward")
    layer_spread: float = number("prior standard deviation of the change of the logarithm with depth")
    layer_length_km: float = number("its correlation length", "km")
    coefficients: Array = curve("coefficient", "of the logarithm: uniform, each level, each mode")
    filled: Array | None = curve(BLOCKS, "value in every block, masked or not", OWN_UNITS, optional=True)
    uniform_log_uncertainty: float | None = number("standard deviation of ln uniform_fit, by sampling", optional=True)
    layer_mean: Array | None = curve("depth", "geometric mean where records are sensitive", OWN_UNITS, optional=True)
    layer_log_uncertainty: Array | None = curve("depth", "standard deviation of its logarithm", optional=True)


@dataclass(frozen=True)
class Sites:
    station: Array = labels("name of the station")
    event: Array = labels("name of the event")
    station_gain: Array = curve("station", "factor on energy; the geometric mean is 1")
    station_curve: Array = curve(("station", "window"), "the station's own ln E in each window, less its mean")
    station_ringing: Array = curve(("station", "ringing_term"), "share of the energy that the station holds back")
    ringing_time_s: Array = curve("ringing_term", "time in which each share falls by e", "s")
    station_records: Array = curve("station", "records of the station")
    event_size: Array = curve("event", "source energy, in the waveforms' unit squared times km3")
    event_records: Array = curve("event", "records of the event")
    station_x_km: Array | None = curve("station", "east", "km", optional=True)
    station_y_km: Array | None = curve("station", "north", "km", optional=True)
    station_incidence: Array | None = curve(
        ("station", "incidence_cosine"), "ln factor on the direct wave, by its angle of incidence", optional=True
    )
    incidence_cosine: Array | None = curve(
        "incidence_cosine", "of a straight path's angle from the vertical", optional=True
    )


@dataclass(frozen=True)
class ForSpectra:
    """What magnitudes, site amplification and Q need besides."""

    event_size_log_uncertainty: Array = curve("event", "standard deviation of ln size, less the mean of all")
    mean_size_log_uncertainty: float = number("standard deviation of that mean")
    station_gain_log_uncertainty: Array = curve("station", "standard deviation of ln gain")
    event_speed_km_s: Array = curve("event", "S speed at the source", "km s-1")
    station_speed_km_s: Array = curve("station", "S speed at the station", "km s-1")
    block_speed_km_s: Array = curve(BLOCKS, "S speed", "km s-1")

    @classmethod
    def of(cls, simulation: Simulation, errors: TermErrors) -> Self:
        data, grid, speed_km_s = simulation.data, simulation.basis.image_grid, simulation.velocity.s_wave.speed_km_s
        at_events = np.bincount(data.events, speed_km_s(data.sources_km)) / np.bincount(data.events)
        in_blocks = speed_km_s(grid.centres_km()).reshape(grid.shape).astype(np.float32)
        return cls(*errors, at_events, speed_km_s(data.station_places_km), in_blocks)


@dataclass(frozen=True)
class Noise:
    """All in ln E."""

    noise: Array = curve("noise_term", "standard deviation of a record's level, its direct window, its other windows")
    station_spreads: Array = curve("station_term", "that of a station's gain, direct window, smooth bend, each window")
    ringing_spreads: Array = curve("ringing_spread", "that of a share of reverberation: common, and a station's own")
    record_trust: Array = curve("record", "weight of the record; low for an outlier")
    outlier_variance: Array = curve(_BY_WINDOW, "variance added to an outlying window")


@dataclass(frozen=True)
class HeldOut:
    """Shares of the variance of held-out events' envelope shapes, beyond what the best uniform medium predicts."""

    layered_variance_reduction: float = number("share that a layered medium with the stations' terms predicts")
    held_out_variance_reduction: float = number("share that the 3-D medium with the stations' terms predicts")
    ringing_variance_reduction: float = number("share for the layered one, if the stations reverberate")


@dataclass(frozen=True)
class Speeds:
    """If held-out clusters favour lateral structure, which unknown changes of speed might also explain."""

    speed_rms: float = number("rms of ln speed about the velocity model, by its focusing of the waves")
    speed_p_value: float = number("bound on the chance that such speeds alone would so favour lateral g and b")

    @classmethod
    def find(cls, image: "Dataset") -> Self | None:
        """In one band. One without them has NaN, if another has them."""
        found = find_record(cls, image)
        return found if found and np.isfinite(found.speed_rms) else None


@dataclass(frozen=True)
class Choices:
    """Every spread and length that the data chose, by name."""

    hyperparameter: Array = labels("block or error, and parameter")
    hyperparameter_value: Array = curve("hyperparameter", "its value")

    @classmethod
    def of(cls, mixed: MixedModel, state: State) -> Self:
        values = {f"{_ERROR}: {name}": spread for name, spread in state.spreads.items()}
        for name, block in mixed.blocks.items():
            values |= zip((f"{name}: {key}" for key in block.family.hyperpriors), state.parameters[name], strict=True)
        return cls(np.array(list(values), object), np.array(list(values.values())))

    @property
    def _values(self) -> dict[str, float]:
        return dict(zip(self.hyperparameter, self.hyperparameter_value.tolist(), strict=True))

    @property
    def spreads(self) -> dict[str, float]:
        return {label.partition(": ")[2]: value for label, value in self._values.items() if label.startswith(_ERROR)}

    @property
    def parameters(self) -> dict[str, Array]:
        """By block, in the order in which they were stored."""
        found: dict[str, list[float]] = {}
        for label, value in self._values.items():
            found.setdefault(label.partition(": ")[0], []).append(value)
        return {name: np.array(values) for name, values in found.items() if name != _ERROR}


@dataclass(frozen=True)
class Convergence:
    """Sizes are rms over the ground that the records sense, in posterior standard deviations, of the worse field."""

    converged: bool = number("1 if the last step and the Monte Carlo noise were both small")
    last_step: float = number("change that the last step called for")
    monte_carlo_noise: float = number("what the particles' noise leaves in the image")
    prior_adaptation: float = number("weight of lateral priors that change from place to place, from 0 to 1")


@dataclass(frozen=True)
class AmongBands:
    """If they were fitted together. `other_band` counts those that have an image."""

    shared_pattern: Array = curve("field", "share of the variance of scattering and of absorption that the bands share")
    record_error_correlation: Array = curve("other_band", "with its records' errors, as the images feel them")
    image_error_correlation: Array = curve(("field", "other_band"), "with the errors of its two images")


@dataclass(frozen=True)
class StoredFit:
    sites: Sites
    scatter: Noise
    held_out: HeldOut | None
    choices: Choices | None
    convergence: Convergence | None
    physics: Physics | None
    """Images of earlier versions lack these."""
    trade_off: Array = block_map("correlation between the errors of ln scattering and ln absorption")
    speed_km_s: float = number("median S speed along the direct paths", "km s-1")
    particles: int = number("particles for each starting site that the last step rests on")
    simulation_error: float = number("median relative error of the simulated energies in the last step")
    step_change: Array = curve("step", "rms change of the logarithms that each step called for")
    window_edges_s: Array = curve("window_edge", "delay after the direct S wave", "s")
    record_number: Array = curve("record", "row of the record in measurements.h5")
    observed_log_energy: Array = curve(_BY_WINDOW, "measured ln E")
    fitted_log_energy: Array = curve(_BY_WINDOW, "ln E of the 3-D medium, with the terms of the event and the station")
    uniform_log_energy: Array = curve(_BY_WINDOW, "ln E of the best uniform medium, at the record's own level")
