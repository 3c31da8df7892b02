"""The spheroid's shape factor h(ε) as polynomials, for the compiled kernels. Highest power first.

Most pairs have a round spheroid, where a short polynomial in ε² serves. Toward ε = 1, h falls as
√(1 - ε²) / ln(1 - ε²), which the variable u = (1 - ε²)^(1/8) straightens out.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from gpu_coda.common.arrays import Array
from gpu_coda.physics.spheroid import THINNEST, shape_factor

ROUND_LIMIT = 0.68**2
"""The largest ε² of ROUND. A coda that starts at 1.5 times the S time stays below it in a uniform medium."""

THIN_CENTRE = 0.5


def _fit(function: Callable[[Array], Array], low: float, high: float, degree: int) -> tuple[np.float32, ...]:
    series = Chebyshev.interpolate(function, degree, domain=[low, high]).convert(kind=Polynomial)
    return tuple(series.coef[::-1].astype(np.float32))


def _thin(centred: Array) -> Array:
    root = centred + THIN_CENTRE
    return shape_factor(np.sqrt(1 - root**8)) / root**4


ROUND = _fit(lambda square: shape_factor(np.sqrt(square)), 0, ROUND_LIMIT, 3)
"""h, in powers of ε²."""

THIN = _fit(_thin, THINNEST**0.125 - THIN_CENTRE, (1 - ROUND_LIMIT) ** 0.125 - THIN_CENTRE, 11)
"""h / u⁴, in powers of u - THIN_CENTRE."""
