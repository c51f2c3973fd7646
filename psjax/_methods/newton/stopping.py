"""When the default method stops: at a minimizer, or because it can do no better.

A run ends with success in one of three ways. Its gradient is within `gtol`, and without a given
`gtol` the point is also accurate. Or what is left to gain is within `ftol`. Or rounding keeps it
from improving, at a point where the elements' forces balance. docs/algorithms.md states each test.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from ..._iteration.status import CONVERGED, ROUNDING, RUNNING, STALLED
from ..._iteration.strategy import FEW_VARIABLES, Iterate
from ..._kernels import blocks, flow
from ..._kernels.blocks import Scalar, Vector
from ..._kernels.flow import xp
from . import accuracy, rounding
from .accuracy import Forces, Measures
from .line_search import Search

# No rate of convergence is taken to be slower than this.
_SLOWEST = 0.99
# Where steps are too irregular to extrapolate, this many small gains in a row satisfy `ftol`.
_QUIET = 3
# Where f is nearly flat in some direction, it is enough that what is left to gain is the first
# share of the squared forces. Where noise in f lets no step succeed, the second will do.
_SPENT, _SPENT_IF_NOISY = 1e-10, 1e-6
# A run ends after this many iterations that rounding kept from halving the gradient: in general, at
# a minimizer, and at a minimizer where `gtol` is far below the rounding level.
_PATIENCE, _PATIENCE_IF_SETTLED, _PATIENCE_IF_HOPELESS = 8, 4, 2
# It also ends after this many in a row that did not move x by this many rounding errors.
_MOST_FAILURES, _NEGLIGIBLE = 3, 4
# Nor has a step moved it that gains under ε^¾ of what the gradient promises, as along a kink.
_LEAST_GAIN_EXPONENT = 0.75
# Next to a region where the gradient is not finite, it must gain this share.
_LEAST_GAIN_IF_HINDERED = 1e-6
# A probe ignores no eigenvalue below minus this share of the diagonal.
_MOST_SLACK = 1e-3


class Gains(NamedTuple):
    latest: Scalar  # the fall of f in the latest accepted step
    promised: Scalar  # the most that a model has promised since the latest whole step
    quiet: Int[Array, ""]  # steps in a row that gained under half of what `ftol` allows


class Efforts(NamedTuple):
    least: Scalar  # the imbalance when it last halved
    idle: Int[Array, ""]  # iterations since then that rounding kept from doing better
    failures: Int[Array, ""]  # iterations in a row that did not move x


class Progress(NamedTuple):
    measures: Measures
    gains: Gains
    efforts: Efforts
    probing: Bool[Array, ""]  # the run would end here, but this may be a saddle point
    doubting: Bool[Array, ""]  # it would end here, but damping may have kept the last step short
    forces: Scalar  # their size, for a probe
    slack: Scalar  # the share of the diagonal that a probe is to add to it, if √ε is too little
    status: Int[Array, ""]


class Move(NamedTuple):
    """What an iteration did."""

    accepted: Bool[Array, ""]
    search: Search
    step: Vector  # zero unless it was accepted
    ratio: Scalar
    damped: Bool[Array, ""]

    @property
    def gain(self) -> Scalar:
        return xp.where(self.accepted, -self.search.best.change, 0)

    @property
    def is_whole(self) -> Bool[Array, ""]:
        return self.accepted & (self.search.best.length >= 1)

    @property
    def rate(self) -> Scalar:
        """A model that errs by some share of its prediction converges at that rate."""
        return xp.fmin(abs(self.ratio - 1), _SLOWEST)


def begin(iterate: Iterate) -> Progress:
    """With no step to tell of H⁻¹, a start is accurate only if its gradient is mere rounding."""
    now, zero, none = accuracy.at_start(iterate), xp.zeros_like(iterate.point.fun), xp.int32(0)
    gains, efforts = Gains(zero + xp.inf, zero, none), Efforts(now.imbalance, none, none)
    progress = Progress(now, gains, efforts, flow.FALSE, flow.FALSE, zero, zero, xp.int32(RUNNING))

    def judged(_: tuple[Progress, Array]) -> tuple[Progress, Array]:
        forces = accuracy.forces_at(iterate)
        is_rounding = forces.cancel_to_rounding(now.imbalance) & accuracy.is_confirmed(now, forces)
        return progress._replace(forces=forces.size), is_rounding | ~iterate.tolerances.unit_free

    within_gtol = now.criticality <= iterate.tolerances.gtol
    progress, stationary = flow.update_if(within_gtol, judged, (progress, flow.FALSE))
    return _concluded(iterate, progress, stationary)


def update(iterate: Iterate, outcome: Move) -> Progress:
    before, (gtol, _, unit_free) = iterate.control.progress, iterate.tolerances
    now, distance = accuracy.after_step(
        iterate, before.measures, outcome.step, outcome.rate, before.probing
    )
    gains, left = _gains(iterate, outcome)
    within_gtol = now.criticality <= gtol
    within_ftol = (left <= _allowed_by_ftol(iterate)) | (gains.quiet >= _QUIET)
    within_ftol &= now.imbalance**2 <= _allowed_by_ftol(iterate)
    within_ftol &= now.imbalance < iterate.control.radius / 2  # Or the radius keeps gains small.
    halved = outcome.accepted & (now.imbalance < before.efforts.least / 2)
    halved &= ~outcome.search.hindered  # The curvature may be growing without limit there.
    none = xp.int32(0)
    fresh = Efforts(now.imbalance, none, none)
    progress = before._replace(measures=now, gains=gains, efforts=fresh, doubting=flow.FALSE)

    def judged(_: tuple[Progress, Array]) -> tuple[Progress, Array]:
        forces = accuracy.forces_at(iterate)
        trusted = accuracy.is_confirmed(now, forces)
        confirmed = unit_free & trusted
        unseen = outcome.gain <= rounding.NOISE * np.finfo(left.dtype).eps * forces.work
        # Rounding errors in the gradient are rough, and a smooth part under them may be of use.
        hidden = forces.hide(now.imbalance)
        hidden &= ~unit_free | distance.steady | unseen | (now.imbalance == 0)
        balanced = forces.balance(now.imbalance, before.efforts.least)
        balanced = flow.update_if(balanced, lambda _: accuracy.is_even(iterate, now), balanced)
        settled = confirmed & (balanced | forces.cancel_to_rounding(now.imbalance))

        spent = xp.maximum(left, now.amplification * now.imbalance**2) <= _SPENT * forces.size**2
        singular = distance.singular & forces.vanish_with(now.imbalance)
        accurate = within_gtol & confirmed & (distance.accurate | spent | singular)
        # Small problems are often fits, whose least curvatures any damping would hide.
        is_small = iterate.objective.sizes.variables <= FEW_VARIABLES
        doubting = accurate & outcome.damped & is_small
        converged = (accurate & ~doubting) | (within_gtol & (~unit_free | (hidden & settled)))

        # Updated matrices may still be learning while f and the gradient stand still.
        flat = settled & unseen & (not any(iterate.models.remember))
        efforts = flow.select(
            halved | before.probing, fresh, _efforts(iterate, outcome, hidden | flat)
        )
        hopeless = hidden & (now.criticality > accuracy.ROUNDING_LEVEL * gtol)
        patience = xp.where(hopeless, _PATIENCE_IF_HOPELESS, _PATIENCE_IF_SETTLED)
        exhausted = efforts.idle >= xp.where(settled, patience, _PATIENCE)
        exhausted |= efforts.failures >= _MOST_FAILURES
        passable = flow.update_if(
            exhausted, lambda _: settled | _will_do(iterate, progress, forces), flow.FALSE
        )

        stationary = converged | within_ftol | passable
        # An updated matrix that is far too large also inflates the estimate of rounding errors.
        cause = xp.where(hidden & trusted & ~outcome.search.hindered, ROUNDING, STALLED)
        failed = xp.where(exhausted & ~stationary, cause, RUNNING)
        slack = xp.where(converged, 0, xp.fmin(xp.sqrt(now.imbalance / forces.size), _MOST_SLACK))
        new = progress._replace(efforts=efforts, doubting=doubting, forces=forces.size)
        return new._replace(slack=slack, status=failed), stationary

    on_course = halved & ~within_gtol & ~within_ftol
    progress, stationary = flow.update_if(~on_course, judged, (progress, flow.FALSE))
    minimum = before.probing & ~outcome.accepted
    progress = progress._replace(status=xp.where(minimum, CONVERGED, progress.status))
    return _concluded(iterate, progress, stationary & ~minimum)


def _allowed_by_ftol(iterate: Iterate) -> Scalar:
    ftol = iterate.tolerances.ftol
    return xp.where(ftol > 0, ftol * abs(iterate.point.fun), -1)


def _gains(iterate: Iterate, outcome: Move) -> tuple[Gains, Scalar]:
    """The new record, and what is left to gain if the gains go on shrinking as they did."""
    progress, gain = iterate.control.progress, outcome.gain
    before, shrinkage = progress.gains, xp.maximum(gain / progress.gains.latest, outcome.rate**2)
    left = gain * xp.maximum(1, shrinkage / (1 - xp.minimum(shrinkage, _SLOWEST)))
    # Marquardt's damping can hide a gain, which then shows as a rise when the damping falls.
    if (fit := iterate.control.fit) is not None:
        left = xp.where(fit.marquardt > 0, xp.maximum(left, before.latest), left)
    is_quiet = (gain <= _allowed_by_ftol(iterate) / 2) & ~progress.probing
    gains = Gains(
        latest=xp.where(outcome.accepted, gain, before.latest),
        promised=xp.where(outcome.is_whole, 0, xp.maximum(before.promised, outcome.search.promise)),
        quiet=xp.where(is_quiet, before.quiet + outcome.accepted, 0),
    )
    return gains, xp.where(outcome.is_whole & ~progress.probing & (shrinkage < 1), left, xp.inf)


def _efforts(iterate: Iterate, outcome: Move, is_idle: Bool[Array, ""]) -> Efforts:
    """After an iteration that did not halve the imbalance."""
    progress, x = iterate.control.progress, iterate.point.x
    least, idle, failures = progress.efforts
    sizes = progress.measures.sizes(x)
    moved = (abs(outcome.step) > _NEGLIGIBLE * np.finfo(x.dtype).eps * sizes).any()
    least_gain = np.finfo(x.dtype).eps ** _LEAST_GAIN_EXPONENT * progress.measures.imbalance**2
    moved &= ~outcome.search.is_erratic & (outcome.gain >= least_gain)
    moved = flow.update_if(
        outcome.search.hindered,
        lambda moved: moved & (outcome.gain >= _LEAST_GAIN_IF_HINDERED * _within_reach(iterate)),
        moved,
    )
    return Efforts(least, idle + is_idle, xp.where(moved, 0, failures + 1))


def _within_reach(iterate: Iterate) -> Scalar:
    """What the gradient promises for a scaled step along it that stays in the box."""
    g, limits = iterate.point.gradient, iterate.objective.step_bounds(iterate.point.x)
    return -xp.vdot(g, xp.clip(-g / iterate.control.curvatures, *limits))


def _will_do(iterate: Iterate, progress: Progress, forces: Forces) -> Bool[Array, ""]:
    """For a run that can go no further, though its forces do not quite balance.

    Its elements may be far noisier than their terms suggest, or it may be unable to quite reach a
    bound. In single precision the rounding level stands in for a `gtol` that was given.
    """
    point, objective, now = iterate.point, iterate.objective, progress.measures
    precision = np.finfo(point.x.dtype)
    trifle = xp.maximum(_SPENT_IF_NOISY * forces.size**2, _allowed_by_ftol(iterate))
    noisy = xp.maximum(progress.gains.promised, now.imbalance**2) <= trifle
    noisy &= accuracy.is_even(iterate, now)

    near = objective.projected_gradient(point) <= iterate.tolerances.gtol
    unseen = precision.eps * blocks.add_up(abs(values).sum() for values in point.values)
    nothing_left = near & (_within_reach(iterate) <= xp.maximum(unseen, now.negligible**2))

    without_units = (noisy | nothing_left) & accuracy.is_confirmed(now, forces)
    by_gtol = near | (forces.hide(now.imbalance) & (precision.bits < 64))
    return xp.where(iterate.tolerances.unit_free, without_units, by_gtol)


def _concluded(iterate: Iterate, progress: Progress, stationary: Bool[Array, ""]) -> Progress:
    """A sum of convex elements has no saddle point, and only exact matrices can tell."""

    def may_be_saddle(_: Array) -> Array:
        if any(iterate.models.switching):
            return flow.TRUE
        return blocks.any_of(map(blocks.is_nonconvex, iterate.hessian.matrices))

    probing = flow.FALSE
    if iterate.models.exact:
        probing = flow.update_if(stationary, may_be_saddle, probing)
    status = xp.where(stationary & ~probing, CONVERGED, progress.status)
    return progress._replace(probing=probing, status=status)
