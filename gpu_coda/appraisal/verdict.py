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

    @property
    def holds(self) -> bool:
        return self.structure_p_value <= SIGNIFICANCE

    @property
    def in_words(self) -> str:
        """For the console and the report, in lower case and without a full stop."""
        p_value = "p < 0.001" if self.structure_p_value < 0.001 else f"p = {self.structure_p_value:.2g}"
        return f"{'supported' if self.holds else 'not supported'} ({p_value}, held-out gain {self.held_out_gain:.1%})"


@dataclass(frozen=True)
class Supported:
    supported: Array = block_map("1 where the verdict holds and the data constrain the block")


def support_from(plain_losses: Array, image_losses: Array) -> Support:
    """Compare two models by a one-sided paired t test.

    Parameters
    ----------
    plain_losses, image_losses
        The misfit of each event when it is held out: of the model with no lateral structure, and of the image.

    Returns
    -------
    The p-value and the gain. With fewer than two events, or equal losses, they are 1 and 0.
    """
    from scipy.special import stdtr

    gains = plain_losses - image_losses
    if len(gains) < 2 or not np.ptp(gains) > 0:
        return Support(1.0, 0.0)
    score = gains.mean() / gains.std(ddof=1) * np.sqrt(len(gains))
    return Support(float(stdtr(len(gains) - 1, -score)), float(gains.sum() / plain_losses.sum()))
