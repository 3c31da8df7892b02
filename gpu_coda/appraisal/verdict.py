"""The verdict on an image: does it predict held-out events better than the best model with no lateral structure?"""

from dataclasses import dataclass

from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import block_map
from gpu_coda.solvers.significance import SIGNIFICANCE, Support, chance_of_gain

__all__ = ["SIGNIFICANCE", "Support", "Supported", "support_from"]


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
    The p-value and the gain. With fewer than two events, or equal losses, the p-value is 1.
    """
    gains = plain_losses - image_losses
    return Support(chance_of_gain(gains), float(gains.sum() / max(plain_losses.sum(), 1e-300)))
