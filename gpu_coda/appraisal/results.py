"""What the tests of an image find. Each field is a variable of the image file; see docs/formats.md."""

from dataclasses import dataclass

from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import OWN_UNITS, block_map, curve, number


@dataclass(frozen=True)
class Recovery:
    """A known pattern in one quantity, and what comes back in that quantity."""

    true: Array = block_map("known pattern", OWN_UNITS)
    recovered: Array = block_map("image of the known pattern", OWN_UNITS)
    correlation: float = number("correlation of the known pattern with its image")
    amplitude: float = number("share of the known pattern's amplitude that comes back")


@dataclass(frozen=True)
class Leak:
    """What comes back in one quantity from a known pattern in another."""

    leak: Array = block_map("image of a known pattern in another quantity", OWN_UNITS)
    leak_amplitude: float = number("share of the known pattern's amplitude that comes back in the wrong quantity")


def leak_key(test: str, source: str) -> str:
    """The key in `Resolution.leaks` of a test whose pattern is in the quantity `source`."""
    return f"{test}_in_{source}"


@dataclass(frozen=True)
class Diagonal:
    resolution_diagonal: Array = block_map("share of a small anomaly in the block that comes back in it")


@dataclass(frozen=True)
class Significance:
    p_value: Array = block_map("share of the images of scrambled data that reach as far in this block")
    significant: Array = block_map(
        "1 where noise alone would reach so far, anywhere in the image, in 5% of cases or fewer"
    )
    image_p_value: float = number("share of the images of scrambled data with as much power")
    null_power: Array = curve("null_draw", "power of an image of scrambled data over that of the real image")


@dataclass(frozen=True)
class Halves:
    """How well the images of two halves of the events agree."""

    split_half_correlation: float = number("correlation between the images of two halves of the events")
    split_half_null: Array | None = curve("half_draw", "the same with one half scrambled", optional=True)
    split_half_p_value: float | None = number("share of the scrambled halves that agree as well", optional=True)


@dataclass(frozen=True, kw_only=True)
class Resolution:
    """Of one quantity. A test that was not asked for, or that the data do not allow, is None."""

    checkerboard_cell_km: float = number("side of the checkerboards' cells", "km")
    checkerboard_local_correlation: Array = block_map("correlation of noisy checkerboards with their images")
    resolved: Array = block_map("1 where noisy checkerboards come back with a local correlation of 0.5 or more")
    recoveries: dict[str, Recovery]
    leaks: dict[str, Leak]
    diagonal: Diagonal | None = None
    bootstrap_spread: Array | None = block_map(
        "standard deviation over resamplings of the events", OWN_UNITS, optional=True
    )
    significance: Significance | None = None
    halves: Halves | None = None


@dataclass(frozen=True)
class CrossValidation:
    """Of all the quantities together."""

    cross_validated_variance_reduction: float = number("share of the variance of held-out folds that is predicted")
    rescaled_variance_reduction: float | None = number("the same at the image's best amplitude", optional=True)
