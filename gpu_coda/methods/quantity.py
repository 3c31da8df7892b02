"""What an image is of."""

import re
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Quantity:
    name: str
    """Of its variable in the image file."""
    long_name: str
    label: str
    """For a colour bar, with the units."""
    units: str = "1"
    """As CF writes them, such as "km-1"."""
    title: str = ""
    """A word that tells it from its method's other quantities."""
    logarithmic: bool = False
    """Its colours, and its anomalies, go by the ratio to the reference and not by the difference."""
    positive: bool = False
    """It cannot be negative, so its colours go by ratios."""
    body_attribute: Literal["alpha", "absorption"] | None = None
    """What it shows of the bodies of a synthetic study."""
    categories: tuple[str, ...] = ()
    """If its values are the categories 1, 2 and so on: their names."""

    @property
    def units_in_words(self) -> str:
        """Such as "per km". Empty for a pure number."""
        return re.sub(r"(\w+)-1", r"per \1", self.units) if self.units != "1" else ""
