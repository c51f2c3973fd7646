"""When the default method stops: at a minimizer, or because it can do no better."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .. import _blocks
from .._blocks import Scalars
from .._problem import Scalar, sum_elements
from .._status import RUNNING, Status
from .interface import Iterate, Trial

# The gradient is at rounding level within this multiple of its estimated rounding error.
_ROUNDING_LEVEL = 10.0
# A run ends after this many iterations at rounding level that did not halve the gradient, or this
# many in a row that did not move x.
_PATIENCE, _MOST_FAILURES = 8, 3
# A step of fewer rounding errors of x than this has not moved it.
_NEGLIGIBLE = 4


class Progress(NamedTuple):
    criticality: Scalar
    first: Scalar  # the criticality at the start
    record: Scalar  # the criticality when it last halved
    idle: Int[Array, ""]
    failures: Int[Array, ""]
    probing: Bool[Array, ""]  # the point is stationary, and may be a saddle
    status: Int[Array, ""]


def begin(at: Iterate, nonconvexity: Sequence[Scalars]) -> Progress:
    criticality = _criticality(at)
    stationary = criticality <= at.gtol
    probing = stationary & _may_be_saddle(at, nonconvexity)
    status = jnp.where(stationary & ~probing, Status.CONVERGED.value, RUNNING)
    return Progress(
        criticality,
        criticality,
        criticality,
        jnp.int32(0),
        jnp.int32(0),
        probing,
        jnp.int32(status),
    )


def update(at: Iterate, trial: Trial, nonconvexity: Sequence[Scalars]) -> Progress:
    before, now = at.control.progress, begin(at, nonconvexity)
    x = at.point.x
    eps = jnp.finfo(x.dtype).eps
    halved = now.criticality < before.record / 2
    at_rounding_level = now.criticality <= _ROUNDING_LEVEL * _gradient_noise(at)
    idle = jnp.where(halved, 0, before.idle + at_rounding_level)
    size = abs(jnp.where(_unblocked(at) & (at.point.gradient != 0), x, 0)).max()
    moved = trial.accepted & (halved | (trial.length > _NEGLIGIBLE * eps * size))
    failures = jnp.where(moved, 0, before.failures + 1)

    exhausted = (idle >= _PATIENCE) | (failures >= _MOST_FAILURES)
    # The usual measure is enough for a run that cannot quite reach a bound. In single precision
    # the rounding level is the tolerance.
    single = x.dtype.itemsize < 8
    passable = (at.problem._projected_gradient(at.point) <= at.gtol) | (at_rounding_level & single)
    minimum = (now.status == Status.CONVERGED.value) | (before.probing & ~trial.accepted)
    status = jnp.select(
        [minimum | (exhausted & passable), ~exhausted, at_rounding_level],
        [Status.CONVERGED.value, RUNNING, Status.ROUNDING.value],
        Status.STALLED.value,
    )
    record = jnp.where(halved | before.probing, now.criticality, before.record)
    return now._replace(
        first=jnp.maximum(before.first, now.first),
        record=record,
        idle=idle,
        failures=failures,
        status=jnp.int32(status),
    )


def _unblocked(at: Iterate) -> Bool[Array, " n"]:
    (lower, upper), x, g = at.problem._box, at.point.x, at.point.gradient
    return jnp.where(g > 0, x > lower, x < upper)


def _criticality(at: Iterate) -> Scalar:
    """The norm of the gradient without the components that a bound blocks.

    It is never less than ‖P[x − g] − x‖, which is small all over a narrow box.
    """
    return jnp.linalg.norm(jnp.where(_unblocked(at), at.point.gradient, 0))


def _gradient_noise(at: Iterate) -> Scalar:
    """The error in the gradient from rounding the variables, and from adding up the elements."""
    terms = []
    for (incidence, matrices), g in zip(at.hessian._groups(), at.point.gradients, strict=True):
        error = abs(g) + abs(_blocks.diagonal(matrices)) * incidence.magnitudes(at.point.x)
        spread = error * incidence.magnitudes(_unblocked(at).astype(error.dtype))
        terms.append(_blocks.dot(spread, spread))
    return jnp.finfo(at.point.x.dtype).eps * jnp.sqrt(sum_elements(terms))


def _may_be_saddle(at: Iterate, nonconvexity: Sequence[Scalars]) -> Bool[Array, ""]:
    """A sum of convex elements is convex, and only exact matrices can tell otherwise."""
    return jnp.array([deficit.any() for deficit in nonconvexity]).any() & at.exact
