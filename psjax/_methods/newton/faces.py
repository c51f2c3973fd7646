"""Minimizing a convex model over a box, by primal-dual active sets.

Each round guesses which bounds hold, from the step and the model's gradient there, and solves on
that face. A round can hold any number of new bounds. But it releases only those next to the free
variables, so on a mesh a large active set would shrink by one layer a round. Then the bounds are
first made soft: a spring of stiffness γ·(the diagonal) lets a release spread about 1/√γ layers at
once, and γ rises from round to round until the bounds are hard again. The same is done if the
first step collides with the bounds, since holding all that it has passed would hold far too many.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from ..._iteration.strategy import Iterate, Line, Model
from ..._kernels import blocks, flow
from ..._kernels.blocks import Scalar, Vector
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from ..._solvers.interface import Context, Counts, Direction, Solver, Subproblem, tally

# A step is good enough when projecting it onto the box keeps this share of its model decrease.
_KEPT = 0.5
_MOST_HARD_ROUNDS = 4
# A round moves a free boundary that is δ layers off by only w·ln(δ/w), where w is the springs'
# reach. So w may shrink by at most e/(e − 1) a round, and the stiffness grow by the square of that.
_STIFFENING = 2.5
# Springs this stiff reach less than a layer, and count as hard.
HARD = 0.5
# Bounds are made soft when this many layers are to be released.
_LEAST_LAYERS = 4.0


class RoundRules(NamedTuple):
    """What stays the same from round to round."""

    solver: Solver
    context: Context
    movable: Bool[Array, " n"]
    bounded: bool
    reach: Vector  # the longest step that a solve need consider in each variable
    units: Vector  # of the variables, which a gradient is multiplied by to be rid of them
    forcing: Scalar  # the share of its residual that a solve may leave


class Rounds(NamedTuple):
    step: Vector  # it may lie outside the box
    held: Bool[Array, " n"]
    best: Line
    ray: Vector
    stiffness: Scalar
    memory: PyTree
    counts: Counts
    hard_rounds: Int[Array, ""] | np.int32 = np.int32(0)
    convex: Bool[Array, ""] = flow.TRUE
    done: Bool[Array, ""] = flow.FALSE


def solve_on_face(
    model: Model, rules: RoundRules, free: Bool[Array, " n"], slope: Vector, memory: PyTree
) -> tuple[Direction, PyTree]:
    slope = xp.where(free, slope, 0)
    size, limits = flow.norm(slope), (-rules.reach, rules.reach)
    weights = blocks.finite(size / flow.norm(rules.units * slope)) * rules.units
    matrix = model.hessian, model.shift, model.diagonal
    face = Subproblem(*matrix, slope, free, rules.forcing * size, limits, rules.context, weights)
    direction, memory = rules.solver.solve(face, memory)
    return direction._replace(step=xp.where(free, direction.step, 0)), memory


def minimize_on_box(model: Model, rules: RoundRules, first: Rounds) -> Rounds:
    """The best feasible step of a few rounds, unless a solve finds the model not convex."""
    movable, scale = rules.movable, model.positive_scale

    def solve(model: Model, free: Bool[Array, " n"], slope: Vector, r: Rounds) -> Rounds:
        """Go on from the round's step, where the model has this slope, in the free variables."""
        found, memory = solve_on_face(model, rules, free, slope, r.memory)
        ray = flow.cond(found.convex, lambda: r.ray, lambda: xp.where(free, found.ray, r.ray))
        convex, counts = found.convex & xp.isfinite(found.step).all(), tally(r.counts, found.counts)
        step = r.step + found.step
        return r._replace(step=step, ray=ray, convex=convex, memory=memory, counts=counts)

    if not rules.bounded:
        r = solve(model, movable, model.gradient, first)
        return r._replace(best=model.along(r.step))

    def solve_round(r: Rounds) -> Rounds:
        slope = flow.cond(r.step.any(), lambda: model.slope_at(r.step), lambda: model.gradient)
        aim = r.step - slope / scale
        bound = model.project(aim)
        held = (aim != bound) & movable
        hard = (r.stiffness >= HARD) | (held == r.held).all()

        start = flow.cond(hard, lambda: xp.where(held, bound, r.step), lambda: r.step)
        slope = flow.update_if((start != r.step).any(), lambda _: model.slope_at(start), slope)

        def on_springs(_: tuple) -> tuple[Vector, Vector, Bool[Array, " n"], Vector]:
            springs = xp.where(held, r.stiffness * scale, 0)
            stretched = slope + springs * (r.step - bound)
            return model.shift + springs, model.diagonal + springs, movable, stretched

        plain = model.shift, model.diagonal, movable & ~held, slope
        shift, diagonal, free, there = flow.update_if(~hard, on_springs, plain)
        face = model._replace(shift=shift, diagonal=diagonal)
        new = solve(face, free, there, r._replace(step=start, held=held))
        is_judged, unjudged = hard & new.convex, (r.best, flow.FALSE)
        line, good = flow.update_if(is_judged, lambda _: _project(model, new.step), unjudged)
        stiffness = xp.where(hard, HARD, _STIFFENING * r.stiffness)
        collides = is_judged & ~good & (r.hard_rounds == 0)
        return new._replace(
            best=flow.select(line.change() < r.best.change(), line, r.best),
            stiffness=flow.update_if(collides, lambda _: _absorbing(model, new.step), stiffness),
            hard_rounds=r.hard_rounds + hard,
            done=good | ~new.convex | (r.hard_rounds + 1 >= _MOST_HARD_ROUNDS),
        )

    return flow.while_loop(lambda r: ~r.done, solve_round, first)


def _project(model: Model, step: Vector) -> tuple[Line, Bool[Array, ""]]:
    """A feasible step along the projected path, and whether it is good enough."""
    whole, clipped = model.along(step), (step != model.project(step)).any()

    def halve(carry: tuple[Scalar, Line, Array]) -> tuple[Scalar, Line, Array]:
        """It ends once projecting does no harm, which a shorter step cannot improve on."""
        length, best, _ = carry
        line = model.along(model.project(length * step))
        goes_on = (line.change() > _KEPT * whole.change(length)) & (length > shares(step).small)
        return length / 2, flow.select(line.change() < best.change(), line, best), goes_on

    first = xp.ones_like(whole.slope), Line(*(~clipped * each for each in whole)), clipped
    line = flow.while_loop(lambda carry: carry[2], halve, first)[1]
    return line, (whole.change() < 0) & (line.change() <= _KEPT * whole.change())


def _absorbing(model: Model, step: Vector) -> Scalar:
    """The stiffness at which springs would store as much energy as this step does."""
    outside = step - model.project(step)
    stored = xp.vdot(model.positive_scale * outside, outside)
    stiffness = abs(model.along(step).curvature) / stored
    return xp.fmin(xp.maximum(stiffness, shares(step).rounding), HARD)


def soft_bounds(iterate: Iterate, before: ArrayLike) -> tuple[Int[Array, ""], Scalar]:
    """How many variables the gradient pulls off their bounds, and the stiffness to start with.

    Their pull must be balanced by the push on the layers behind them, which tells how many layers
    will follow. The bounds stay hard if the count has halved from the one `before`.
    """
    objective, x, g = iterate.objective, iterate.point.x, iterate.point.gradient
    if not objective.bounded:
        return xp.int32(0), 0 * iterate.point.fun + HARD
    # The multipliers. Those of fixed variables cancel.
    push = g * ((x == objective.lower).astype(np.int8) - (x == objective.upper))
    releasable, pushed = (xp.int32(xp.count_nonzero(side)) for side in (push < 0, push > 0))
    share = -xp.minimum(push, 0).sum() / xp.maximum(push, 0).sum()
    layers = blocks.finite(xp.minimum(share, 1) * pushed / releasable).astype(x.dtype)
    creeps = (2 * releasable >= before) & (layers > _LEAST_LAYERS)
    return releasable, xp.where(creeps, 1 / layers**2, HARD)
