"""A stored change with time in words, and its periods as images of their own."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from gpu_coda.inference.verdict import SIGNIFICANCE
from gpu_coda.methods.quantity import Quantity
from gpu_coda.store.images import bands_of


def period_label(period: xr.Dataset) -> str:
    """With the times of day only if the days alone would not tell its ends apart."""
    start, end = (str(period[name].item()) for name in ("period_start", "period_end"))
    length = 16 if start[:10] == end[:10] else 10
    return f"{start[:length]} to {end[:length]}".replace("T", " ")


def later_periods(band: xr.Dataset) -> list[xr.Dataset]:
    """Those that have a change from the first."""
    return [band.isel(period=number) for number in np.flatnonzero(band["change_p_value"].notnull().values)]


def change_verdict(period: xr.Dataset) -> str:
    p_value = float(period["change_p_value"])
    chance = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    return f"{'changed' if p_value <= SIGNIFICANCE else 'no change found'} ({chance})"


def change_sentences(change: xr.Dataset, quantities: Sequence[Quantity]) -> Iterator[str]:
    """One for each band and later period."""
    for label, band in bands_of(change).items():
        for period in later_periods(band):
            whole, least = [], []
            for quantity in quantities:
                mean, error = (
                    float(period[f"{quantity.name}_region_log_change{end}"][0]) for end in ("", "_uncertainty")
                )
                whole.append(f"{quantity.title} {mean:+.2f} ± {error:.2f}")
                smallest = float(period[f"{quantity.name}_smallest_log_change"].min())
                factor = f"{np.exp(smallest):.2g}" if smallest < np.log(99) else "over 100"
                least.append(f"{factor} in {quantity.title}")
            yield (
                f"{label}, {period_label(period)}: {change_verdict(period)}. Over the whole volume, ln "
                f"{' and ln '.join(whole)}. To show, a body would need a factor of {' or '.join(least)}."
            )


def period_view(period: xr.Dataset, quantity: Quantity) -> xr.Dataset:
    """The maps of one quantity, as the exports take them."""
    names = [name for name in map(str, period.data_vars) if name.startswith(quantity.name) and "x" in period[name].dims]
    return period[[*names, "hits"]].assign_attrs(quantity=f"{quantity.name}_log_change")
