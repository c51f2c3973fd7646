"""Problem 59, whose elements join variables picked at random."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from .._api.groups import ElementGroup
from .._api.problem import Problem
from .._kernels.blocks import Scalar
from ._definition import Definition, Variables, repeated

# The generator g ← 16807 g mod (2³¹ − 1), from g = 1, stands for the Harwell library's FA04.
_MULTIPLIER = 16807
_MODULUS = 2**31 - 1


def _draws(count: int, n: int) -> Int[np.ndarray, " count"]:
    """The first random indices below n. Each pass jumps ahead to double the sequence."""
    states = np.array([_MULTIPLIER], np.int64)
    while len(states) < count:
        states = np.concatenate([states, states * states[-1] % _MODULUS])
    return n * states[:count] // _MODULUS


def _partners(own: Int[np.ndarray, " m"], n: int) -> Int[np.ndarray, " m"]:
    """A draw for each element in turn, passing over any that is the element's own variable.

    About two draws are passed over, whatever n is.
    """
    kept = np.arange(len(own))
    while True:
        partners = _draws(int(kept[-1]) + 1, n)[kept]
        clashes = np.flatnonzero(partners == own)
        if not len(clashes):
            return partners
        kept[clashes[0] :] += 1


def _damped_square(y: Variables) -> Scalar:
    return y[0] ** 2 * jnp.exp(-y[1])


def scattered(n: int) -> Definition:
    own = np.tile(np.arange(n), 2)
    pairs = ElementGroup(_damped_square, np.column_stack([own, _partners(own, n)]), name="pairs")
    return Problem([pairs], n), repeated(n, 1, -1), repeated(n, 0.1, -0.1)
