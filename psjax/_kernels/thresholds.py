"""What counts as small in a floating-point type."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

# A sum is trusted to this many rounding errors of its terms.
_ROUNDINGS = 16
# Powers of ε, which in double precision are about 10⁻⁴, 10⁻⁶ and 10⁻¹².
_SMALL, _PASSABLE, _NEGLIGIBLE = 1 / 4, 3 / 8, 3 / 4
# A matrix determines a step if what was added to it makes at most this share of the decrement.
MOST_SHIFTED = 0.01


class Shares(NamedTuple):
    small: float
    passable: float
    negligible: float
    rounding: float


def shares(like: Array) -> Shares:
    return _shares_in(like.dtype)


@functools.cache
def _shares_in(dtype: np.dtype) -> Shares:
    eps = float(np.finfo(dtype).eps)
    return Shares(eps**_SMALL, eps**_PASSABLE, eps**_NEGLIGIBLE, _ROUNDINGS * eps)
