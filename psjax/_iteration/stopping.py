"""When the default method stops: at a minimizer, or because it can do no better."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from .._kernels import flow
from .._kernels.blocks import Scalar
from .._kernels.flow import xp
from . import rounding
from .status import CONVERGED, ROUNDING, RUNNING, STALLED
from .strategy import Iterate, Trial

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


def unblocked(iterate: Iterate) -> Bool[Array, " n"]:
    """The variables that no bound keeps from following the negative gradient."""
    objective, x = iterate.objective, iterate.point.x
    if not objective.bounded:
        return objective.movable
    rises = iterate.point.gradient > 0
    return (rises & (x > objective.lower)) | (~rises & (x < objective.upper))


def begin(iterate: Iterate, criticality: Scalar, nonconvex: Bool[Array, ""]) -> Progress:
    """`criticality` is the norm of the gradient in the unblocked variables.

    It is never less than ‖P[x − g] − x‖, which is small all over a narrow box. A sum of convex
    elements has no saddle point, and only exact matrices can tell that an element is `nonconvex`.
    """
    stationary, zero = criticality <= iterate.gtol, xp.int32(0)
    probing = stationary & nonconvex & iterate.exact
    status = xp.where(stationary & ~probing, CONVERGED, RUNNING)
    return Progress(criticality, criticality, criticality, zero, zero, probing, status)


def update(
    iterate: Iterate,
    trial: Trial,
    now: Progress,
    errors: tuple[rounding.RoundingErrors, ...],
    free: Bool[Array, " n"],
) -> Progress:
    """The progress of the run, given what it would be if the run began at this point."""
    before, (x, _, gradient, *_) = iterate.control.progress, iterate.point
    halved = now.criticality < before.record / 2
    at_rounding_level = flow.cond(
        halved & trial.accepted,
        lambda: flow.FALSE,
        lambda: now.criticality <= _ROUNDING_LEVEL * rounding.in_gradient(iterate, errors, free),
    )
    idle = xp.where(halved, 0, before.idle + at_rounding_level)

    def is_felt() -> Array:
        size = abs(xp.where(free & (gradient != 0), x, 0)).max()
        return trial.length > _NEGLIGIBLE * np.finfo(x.dtype).eps * size

    moved = trial.accepted & flow.cond(halved, lambda: flow.TRUE, is_felt)
    failures = xp.where(moved, 0, before.failures + 1)

    def give_up(_: Array) -> Array:
        """The usual measure is enough for a run that cannot quite reach a bound.

        In single precision the rounding level is the tolerance.
        """
        near = iterate.objective.projected_gradient(iterate.point) <= iterate.gtol
        passable = near | (at_rounding_level & (x.dtype.itemsize < 8))
        return xp.where(passable, CONVERGED, xp.where(at_rounding_level, ROUNDING, STALLED))

    minimum = (now.status == CONVERGED) | (before.probing & ~trial.accepted)
    exhausted = ~minimum & ((idle >= _PATIENCE) | (failures >= _MOST_FAILURES))
    status = flow.update_if(exhausted, give_up, xp.where(minimum, CONVERGED, RUNNING))
    first = xp.maximum(before.first, now.first)
    record = xp.where(halved | before.probing, now.criticality, before.record)
    return Progress(now.criticality, first, record, idle, failures, now.probing, status)
