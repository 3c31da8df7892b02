"""Values to draw, with their colours and the blocks that fade."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.report.shown import Shown
from gpu_coda.report.style import Scale, faded


class Layer(NamedTuple):
    """Over (depth, y, x). Blocks outside `trusted` fade, and `outlined` ones are ringed."""

    title: str
    values: Array
    scale: Scale
    trusted: Array | None = None
    outlined: Array | None = None
    departures: Array | None = None
    """Its anomalies, if they are not its departures from the middle of its scale."""

    @classmethod
    def of(cls, shown: Shown, title: str = "", among: Sequence[Shown] = ()) -> "Layer":
        """Its scale is that of every band of its quantity that is `among` the others."""
        bands = [one for one in among if one.name == shown.name and one is not shown]
        if shown.quantity.logarithmic:
            scale = Scale.of_coefficients(shown.quantity.label, np.array([one.values for one in (shown, *bands)]))
        else:  # 1/Q falls so fast with frequency that one scale would leave each band a single colour
            own, *others = (Scale.of(one.quantity, one.values, one.reference) for one in (shown, *bands))
            scale = own.as_wide_as(others)
        return cls(title, shown.values, scale, shown.trusted, shown.significant, shown.departures())

    @classmethod
    def of_uncertainty(cls, shown: Shown, title: str = "", among: Sequence[Shown] = ()) -> "Layer | None":
        """One standard deviation: a factor, on a scale that the bands `among` the others share, or else a spread."""
        if shown.log_uncertainty is not None:
            bands = [one for one in among if one.name == shown.name] or [shown]
            most = np.nanpercentile([one.log_uncertainty for one in bands], 99)
            scale = Scale("Factor of one standard deviation", 1, max(np.exp(most), 2), "doubt", logarithmic=True)
            return cls(title, np.exp(shown.log_uncertainty), scale)
        if (spread := shown.bootstrap_spread) is not None and np.isfinite(spread).any():
            return cls(title, spread, replace(Scale.rising("Spread over resampled events", spread), kind="doubt"))
        return None

    def cut(self, take: Callable[[Array], Array]) -> "Layer":
        """A plane of it. `take` gives the plane of any array over the blocks."""
        trusted = None if self.trusted is None else take(self.trusted)
        outlined = None if self.outlined is None else take(self.outlined)
        return Layer(self.title, take(self.values), self.scale, trusted, outlined)

    def paint(self, axes: Any, limits: Array) -> None:
        """A plane, whose rows run along the second of `limits`. Blocks without a value show what is behind."""
        colours = self.scale.colours(self.scale.shares(self.values))
        if self.trusted is not None:
            colours[~self.trusted] = faded(colours[~self.trusted])
        axes.imshow(colours, origin="lower", extent=limits.ravel(), interpolation="nearest", aspect="auto")
        if self.outlined is not None and self.outlined.any() and not self.outlined.all():
            fine = np.kron(self.outlined, np.ones((4, 4)))
            axes.contour(fine, [0.5], colors="black", linewidths=0.8, origin="lower", extent=limits.ravel())


def on_one_scale(layers: Sequence[Layer]) -> list[Layer]:
    scale = layers[0].scale.spanning([layer.scale for layer in layers])
    return [layer._replace(scale=scale) for layer in layers]
