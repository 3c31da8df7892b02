"""One launch for a whole elementwise formula, since each operation on a device costs the host some 20 µs."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import numpy as np


@lru_cache(maxsize=32)
def fused(namespace: Any, formula: Callable[..., Any], *constants: Hashable) -> Callable[..., Any]:
    """`formula(namespace, *constants, *arrays)`, as a function of the arrays.

    It may branch on the constants, but may use only arithmetic, universal functions, `astype` and `out[...] =`.
    """
    bound = partial(formula, namespace, *constants)
    return bound if namespace is np else namespace.fuse(kernel_name=formula.__name__.lstrip("_"))(bound)
