"""One quantity of one image in one band: the unit in which images are drawn, judged and exported."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from gpu_coda.appraisal.scaling import Scaling
from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import find_record
from gpu_coda.inference.verdict import Support, Supported
from gpu_coda.measure.measure_settings import band_slug
from gpu_coda.methods.contract import ImageKind
from gpu_coda.methods.image import REFERENCE, quantity_view, values_of
from gpu_coda.methods.quantity import Quantity
from gpu_coda.methods.table import image_kind
from gpu_coda.store.images import bands_of


@dataclass(frozen=True, eq=False)
class Shown:
    kind: ImageKind
    quantity: Quantity
    band: str
    """Its label."""
    image: xr.Dataset
    """As if this were its only quantity."""

    @property
    def alone(self) -> bool:
        """Its method has no other quantity."""
        return len(self.kind.quantities) == 1

    @property
    def title(self) -> str:
        return self.kind.title if self.alone else f"{self.kind.title}, {self.quantity.title or self.quantity.name}"

    @property
    def subject(self) -> str:
        """What it is of, in a sentence."""
        return self.quantity.title or self.quantity.long_name.removesuffix(" over its mean")

    def judged_title(self, joint: str = ": ") -> str:
        """With the band and the verdict, since a figure may travel without its page."""
        title = f"{self.title}, {self.band}"
        return f"{title}{joint}{self.support.in_words}" if self.support else title

    @property
    def name(self) -> str:
        """For the names of files that hold several bands."""
        return self.kind.name if self.alone else f"{self.kind.name}_{self.quantity.name}"

    @property
    def stem(self) -> str:
        """For the names of its own files."""
        return f"{self.name}_{band_slug(self.band)}"

    @property
    def values(self) -> Array:
        return values_of(self.image)

    @property
    def reference(self) -> Array:
        """One number, or one for each depth. For categories it is the middle of their numbers."""
        if self.quantity.categories:
            return np.array((1 + len(self.quantity.categories)) / 2)
        return self.image[REFERENCE].values

    def departures(self, values: Array | None = None) -> Array:
        """Of its own values or others, from the reference: differences, or the logarithms of ratios."""
        scaling = Scaling(self.reference, logarithmic=self.quantity.logarithmic)
        return scaling.model_of(self.values if values is None else values)

    @property
    def log_uncertainty(self) -> Array | None:
        """The standard deviation of each block's natural logarithm, if the method stores one."""
        return self.image["log_uncertainty"].values if "log_uncertainty" in self.image else None

    @property
    def bootstrap_spread(self) -> Array | None:
        """In its own units. None before the resolution tests."""
        return self.image["bootstrap_spread"].values if "bootstrap_spread" in self.image else None

    @property
    def holds(self) -> bool:
        """It has a verdict, which supports it."""
        return bool(self.support and self.support.holds)

    @property
    def significant(self) -> Array | None:
        """None before the resolution tests."""
        return self.image["significant"].values > 0 if "significant" in self.image else None

    @cached_property
    def support(self) -> Support | None:
        """None for an image that was stored without a verdict."""
        return find_record(Support, self.image)

    @property
    def supported(self) -> Array | None:
        """None for an image that was stored without a verdict."""
        record = find_record(Supported, self.image)
        return record.supported > 0 if record else None

    @property
    def trusted(self) -> Array | None:
        """Blocks that are not faded: the supported ones, or without a verdict the resolved or significant ones."""
        if self.supported is not None or "resolved" not in self.image:
            return self.supported
        resolved = self.image["resolved"].values > 0
        return resolved if self.significant is None else resolved | self.significant


def shown_in(name: str, image: xr.Dataset) -> list[Shown]:
    """Band by band, each quantity that has a value in the image of this method or derived kind."""
    kind = image_kind(name)
    shown = []
    for label, band in bands_of(image).items():
        shown += [Shown(kind, quantity, label, quantity_view(band, quantity.name)) for quantity in kind.quantities]
    return [one for one in shown if np.isfinite(one.values).any()]
