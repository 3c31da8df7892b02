"""The verdict on an image: does it predict held-out events better than the best model with no lateral structure?"""

from dataclasses import dataclass

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import block_map, number

SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class Support:
    structure_p_value: float = number("chance of so large a gain on held-out events without lateral structure")
    held_out_gain: float = number("share of held-out events' misfit that lateral structure removes")

    @classmethod
    def of(cls, p_value: float, plain_losses: Array, image_losses: Array) -> "Support":
        """An image that gains nothing never passes."""
        gain = 1 - misfit_share(plain_losses, image_losses)
        return cls(p_value if gain > 0 else max(p_value, 0.5), gain)

    @property
    def holds(self) -> bool:
        return self.structure_p_value <= SIGNIFICANCE

    def at_least(self, p_value: float) -> "Support":
        """If the image must pass another test too."""
        return Support(max(self.structure_p_value, p_value), self.held_out_gain)

    @property
    def in_words(self) -> str:
        """For the console and the report, in lower case and without a full stop."""
        p_value = "p < 0.001" if self.structure_p_value < 0.001 else f"p = {self.structure_p_value:.2g}"
        gain = f"{self.held_out_gain:z.2%}" if abs(self.held_out_gain) < 0.01 else f"{self.held_out_gain:.1%}"
        return f"{'supported' if self.holds else 'not supported'} ({p_value}, held-out gain {gain})"


def misfit_share(plain_losses: Array, image_losses: Array) -> float:
    """The image's total, over that of the plain model."""
    return float((image_losses.sum() + 1e-300) / (plain_losses.sum() + 1e-300))


def chance_of_gain(gains: Array, variance_factor: float = 1.0, counted_in_full: float = 1.0) -> float:
    """The p-value of a one-sided t test that their mean is above zero. It is 1 if they cannot be tested.

    The share `counted_in_full` are taken as they are, and larger ones count as the largest of those (winsorising).
    For `variance_factor`, see `cross_validation.variance_factor`.
    """
    from scipy.special import stdtr

    if len(gains) > 1 and counted_in_full < 1:
        most = np.quantile(np.abs(gains), counted_in_full)
        gains = np.clip(gains, -most, most)
    if len(gains) < 2 or not np.ptp(gains) > 0:
        return 1.0
    score = gains.mean() / np.sqrt(variance_factor * gains.var(ddof=1) / len(gains))
    return float(stdtr(len(gains) - 1, -score))


@dataclass(frozen=True)
class Supported:
    supported: Array = block_map("1 where the verdict holds and the data constrain the block")


def support_from(plain_losses: Array, image_losses: Array, variance_factor: float = 1.0) -> Support:
    """Compare two models by a one-sided paired t test.

    Parameters
    ----------
    plain_losses, image_losses
        The misfit of each event when it is held out: of the model with no lateral structure, and of the image.
    variance_factor
        As for `chance_of_gain`.

    Returns
    -------
    The p-value and the gain. With fewer than two events, or equal losses, the p-value is 1.
    """
    return Support.of(chance_of_gain(plain_losses - image_losses, variance_factor), plain_losses, image_losses)
