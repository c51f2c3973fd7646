"""Minimizing a convex model over a box, by primal-dual active sets.

Each round guesses which bounds hold, from the step and the model's gradient there, and solves on
that face. A round can hold any number of new bounds. But it releases only those next to the free
variables, so on a mesh a large active set would shrink by one layer a round. Then the bounds are
first made soft: a spring of stiffness γ·(the diagonal) lets a release spread about 1/√γ layers at
once, and γ rises from round to round until the bounds are hard again.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..._iteration.strategy import Iterate, Line, Model
from ..._kernels import flow
from ..._kernels.blocks import Scalar, Vector
from ..._kernels.flow import xp
from ..._solvers.interface import Context, Counts, Direction, Solver, tally

# A step is good enough when projecting it onto the box keeps this share of its model decrease.
_KEPT = 0.5
_MOST_HARD_ROUNDS = 4
# A round moves a free boundary that is δ layers off by only w·ln(δ/w), where w is the springs'
# reach. So w may shrink by at most e/(e − 1) a round, and the stiffness grow by the square of that.
_STIFFENING = 2.5
# After a collision a rough active set will do, since the model is about to change.
_QUICK_STIFFENING = 8.0
_MOST_HALVINGS = 12
# Springs this stiff reach less than a layer, and count as hard.
HARD = 0.5


class RoundRules(NamedTuple):
    """What stays the same from round to round."""

    solver: Solver
    context: Context
    movable: Bool[Array, " n"]
    bounded: bool
    reach: Vector  # the longest step that a solve need consider in each variable
    units: Vector  # of the variables, which a gradient is multiplied by to be rid of them
    forcing: Scalar  # the share of its residual that a solve may leave
    enough: tuple[
        Scalar, Scalar
    ]  # a residual needs no reducing below both: as it is, and in `units`
    probing: Bool[Array, ""]
    in_full: bool  # whether a solve goes on below `enough`


class Rounds(NamedTuple):
    step: Vector  # it may lie outside the box
    held: Bool[Array, " n"]
    best: Line
    ray: Vector
    stiffness: Scalar
    hard_rounds: Int[Array, ""]
    convex: Bool[Array, ""]
    done: Bool[Array, ""]
    memory: PyTree
    counts: Counts


def solve_on_face(
    model: Model, rules: RoundRules, free: Bool[Array, " n"], slope: Vector, memory: PyTree
) -> tuple[Direction, PyTree]:
    slope = xp.where(free, slope, 0)
    size = flow.norm(slope)
    weighted = flow.norm(rules.units * slope)
    exchange = xp.where(weighted > 0, size / weighted, 0)
    least = xp.fmin(rules.enough[0], rules.enough[1] * exchange) * ~(rules.probing | rules.in_full)
    tolerance, limits = xp.maximum(rules.forcing * size, least), (-rules.reach, rules.reach)
    face = model.face(free, slope, tolerance, limits, rules.context, exchange * rules.units)
    return rules.solver.solve(face, memory)


def minimize_on_box(
    model: Model, rules: RoundRules, first_stiffness: Scalar, memory: PyTree
) -> Rounds:
    """The best feasible step of a few rounds, unless a solve finds the model not convex."""
    movable, bounded, enough, probing = rules.movable, rules.bounded, rules.enough, rules.probing
    origin, zero = xp.zeros_like(model.gradient), xp.zeros_like(first_stiffness)

    def solve(model: Model, free: Bool[Array, " n"], slope: Vector, r: Rounds) -> Rounds:
        """Go on from the round's step, where the model has this slope, in the free variables."""
        slope = flow.select(probing, cast(Vector, model.probe), slope)
        direction, memory = solve_on_face(model, rules, free, slope, r.memory)
        step = r.step + xp.where(free, direction.step, 0)
        return r._replace(
            step=step,
            ray=flow.cond(probing, lambda: xp.where(free, direction.ray, origin), lambda: origin),
            convex=direction.convex & xp.isfinite(step).all(),
            memory=memory,
            counts=tally(r.counts, direction.counts),
        )

    no, yes, nothing = flow.FALSE, flow.TRUE, Line(origin, zero, zero)
    first = Rounds(
        origin, origin != 0, nothing, origin, first_stiffness, xp.int32(0), yes, no, memory, tally()
    )
    if not bounded:
        r = solve(model, movable, model.gradient, first)
        line = model.along(r.step)
        return r._replace(best=flow.select(line.change() < 0, line, nothing))

    scale = positive_scale(model)
    stiffening = xp.where(first_stiffness < HARD, _STIFFENING, _QUICK_STIFFENING)

    def is_felt(slope: Vector) -> Bool[Array, " n"]:
        return (abs(slope) > enough[0]) | (rules.units * abs(slope) > enough[1])

    def guess_face(r: Rounds) -> tuple[Rounds, Vector, Vector]:
        """The bounds that hold, the model's gradient at the round's step, and their values."""
        slope = flow.cond(r.step.any(), lambda: model.slope_at(r.step), lambda: model.gradient)
        aim = r.step - slope / scale
        bound = model.project(aim)
        held = (aim != bound) & movable
        # A probe is to explore the bounds that hold only by a negligible force.
        held = flow.cond(probing, lambda: held & is_felt(slope), lambda: held)
        stiffness = xp.where((held == r.held).all() | probing, HARD, r.stiffness)
        return r._replace(held=held, stiffness=stiffness), slope, bound

    def solve_round(r: Rounds) -> Rounds:
        r, slope, bound = guess_face(r)
        hard = r.stiffness >= HARD

        def on_hard_bounds() -> tuple[Vector, Vector, Bool[Array, " n"], Vector, Vector]:
            start = xp.where(r.held, bound, r.step)
            there = flow.cond((start != r.step).any(), lambda: model.slope_at(start), lambda: slope)
            return start, there, movable & ~r.held, model.shift, model.diagonal

        def on_springs() -> tuple[Vector, Vector, Bool[Array, " n"], Vector, Vector]:
            springs = xp.where(r.held, r.stiffness * scale, 0)
            stretched = slope + springs * (r.step - bound)
            return r.step, stretched, movable, model.shift + springs, model.diagonal + springs

        start, there, free, shift, diagonal = flow.cond(hard, on_hard_bounds, on_springs)
        r = solve(
            model._replace(shift=shift, diagonal=diagonal), free, there, r._replace(step=start)
        )

        judged = hard & r.convex & ~probing
        line, good, soft = flow.cond(
            judged, lambda: _project(model, scale, r.step), lambda: (r.best, no, zero)
        )
        # The first collision with the bounds starts soft springs, unless they have had their turn.
        collided = judged & (r.hard_rounds == 0) & (first_stiffness >= HARD)
        return r._replace(
            best=flow.select(line.change() < r.best.change(), line, r.best),
            stiffness=xp.minimum(xp.where(collided, soft, r.stiffness * stiffening), HARD),
            hard_rounds=r.hard_rounds + hard,
            done=good | ~r.convex | probing | (r.hard_rounds + 1 >= _MOST_HARD_ROUNDS),
        )

    return flow.while_loop(lambda r: ~r.done, solve_round, first)


def _project(model: Model, scale: Vector, step: Vector) -> tuple[Line, Bool[Array, ""], Scalar]:
    """A feasible step along the projected path, whether it is good enough, and a spring stiffness.

    Springs of that stiffness would store as much energy as the step does.
    """
    whole, outside = model.along(step), step - model.project(step)

    def halve(carry: tuple[Scalar, Line, Array]) -> tuple[Scalar, Line, Array]:
        length, best, _ = carry
        line = model.along(model.project(length * step))
        # It ends once projecting does no harm, which a shorter step cannot improve on.
        harmless = line.change() <= _KEPT * whole.change(length)
        return (
            length / 2,
            flow.select(line.change() < best.change(), line, best),
            ~harmless & (length > 0.5**_MOST_HALVINGS),
        )

    clipped = outside.any()
    first = xp.ones_like(whole.slope), flow.select(clipped, whole.nowhere(), whole), clipped
    _, line, _ = flow.while_loop(lambda carry: carry[2], halve, first)
    good = (whole.change() < 0) & (line.change() <= _KEPT * whole.change())
    stiffness = abs(whole.curvature) / xp.vdot(scale * outside, outside)
    return line, good, xp.where(clipped, xp.maximum(stiffness, np.finfo(scale.dtype).eps), HARD)


def layers_to_release(iterate: Iterate) -> tuple[Int[Array, ""], Scalar]:
    """How many variables the gradient pulls off their bounds, and how many layers will follow.

    Their pull must be balanced by the push on the layers behind them, of which there are only so
    many.
    """
    objective, x, g = iterate.objective, iterate.point.x, iterate.point.gradient
    if not objective.bounded:
        return xp.int32(0), xp.zeros_like(iterate.point.fun)
    # The multipliers. Those of fixed variables cancel.
    push = g * ((x == objective.lower).astype(np.int8) - (x == objective.upper))
    releasable, pushed = (xp.int32(xp.count_nonzero(side)) for side in (push < 0, push > 0))
    share = -xp.minimum(push, 0).sum() / xp.maximum(push, 0).sum()
    layers = xp.minimum(share, 1) * pushed / releasable
    return releasable, xp.where((releasable > 0) & (pushed > 0), layers, 0).astype(x.dtype)


def positive_scale(model: Model) -> Vector:
    """A stand-in for the diagonal of the model that is safe to divide by."""
    return xp.maximum(abs(model.diagonal), model.shift)
