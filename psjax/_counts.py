"""The counters of the report's tables."""

from typing import Any, NamedTuple

import jax.numpy as jnp


class Counts(NamedTuple):
    """Work done. A solver fills in what applies to it, as in `Counts(cg_iterations=k)`."""

    evaluations: Any = 0
    gradients: Any = 0
    cg_iterations: Any = 0
    factorizations: Any = 0
    positive_definite: Any = 0
    negative_curvature: Any = 0
    singular: Any = 0


def tally(*counts: Counts) -> Counts:
    """The sum, in 32-bit integers."""
    columns = zip(Counts(), *counts, strict=True)
    return Counts(*(sum(jnp.asarray(k, jnp.int32) for k in column) for column in columns))
