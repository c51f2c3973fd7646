"""The terms that could not be split, as one element."""

from collections.abc import Callable
from typing import Any

import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float

from .._kernels.blocks import add_up
from .graph import Expression, Slots
from .groups import FoundGroup
from .terms import Terms

# An element of more variables than this keeps no matrix, and gives Hessian-vector products.
LARGEST_BLOCK = 300


def remainder_group(flat: ClosedJaxpr, graph: Expression, terms: Terms) -> FoundGroup:
    """The element runs the flat function as far as these terms; XLA drops the rest of it."""
    owners = list(graph.by_node(terms.slots))
    jaxpr = flat.jaxpr.replace(outvars=[graph.nodes[number].output for number, _, _ in owners])

    def weighted_sum(x: Array) -> Array:
        outputs = jax.core.eval_jaxpr(jaxpr, flat.consts, x)
        pairs = zip(outputs, owners, strict=True)
        return add_up(
            (terms.weights[which] * y.ravel()[rows]).sum() for y, (_, which, rows) in pairs
        )

    return whole_group(weighted_sum, flat.in_avals[0], graph.variables_under(terms.slots))


def whole_group(function: Callable[[Array], Array], x: Any, variables: Slots) -> FoundGroup:
    """A function of all of x that depends on these variables only."""

    def whole(y: Float[Array, " k"]) -> Array:
        if len(variables) < x.size:
            y = jnp.ones(x.size, y.dtype).at[variables].set(y)
        return function(y.reshape(x.shape))

    too_large = len(variables) > LARGEST_BLOCK
    return FoundGroup(whole, np.asarray(variables)[None], products_only=too_large)
