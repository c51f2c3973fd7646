"""Minimizing a convex model over a box, by primal-dual active sets.

Each round guesses which bounds hold, from the step and the model's gradient there, and solves on
that face. A round can hold any number of new bounds. But it releases only those next to the free
variables, so on a mesh a large active set would shrink by one layer a round. Then the bounds are
first made soft: a spring of stiffness γ·(the diagonal) lets a release spread about 1/√γ layers at
once, and γ rises from round to round until the bounds are hard again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .._counts import Counts, tally
from .._problem import Scalar, Vector
from .._solvers.interface import Solver, Wanted
from .._tracing import select
from .interface import Iterate, Line, Model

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


class Task(NamedTuple):
    """What stays the same from round to round."""

    solver: Solver
    movable: Bool[Array, " n"]
    bounded: bool
    radius: Scalar
    forcing: Scalar  # the share of its residual that a solve may leave
    enough: Scalar  # a residual that needs no reducing
    probe: Vector  # in a look for negative curvature the right-hand side, otherwise zero
    probing: Bool[Array, ""]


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


def minimize_on_box(model: Model, task: Task, first_stiffness: Scalar, memory: PyTree) -> Rounds:
    """The best feasible step of a few rounds, unless a solve finds the model not convex."""
    scale, stiffening = (
        positive_scale(model),
        jnp.where(first_stiffness < HARD, _STIFFENING, _QUICK_STIFFENING),
    )
    origin, zero, no = jnp.zeros_like(scale), jnp.zeros_like(first_stiffness), jnp.array(False)

    def guess_face(r: Rounds) -> tuple[Rounds, Vector, Vector]:
        """The round's start, with the gradient there and the springs."""
        slope = jax.lax.cond(r.step.any(), lambda: model.slope_at(r.step), lambda: model.gradient)
        aim = r.step - slope / scale
        bound = model.project(aim)
        # A probe is to explore the bounds that hold only by a negligible force.
        held = (aim != bound) & task.movable & (~task.probing | (abs(slope) > task.enough))
        settled = (held == r.held).all() | task.probing
        stiffness = jnp.where(settled, HARD, r.stiffness)
        start = jnp.where(held & (stiffness >= HARD), bound, r.step)
        slope = jax.lax.cond((start != r.step).any(), lambda: model.slope_at(start), lambda: slope)
        springs = jnp.where(held & (stiffness < HARD), stiffness * scale, 0)
        return (
            r._replace(step=start, held=held, stiffness=stiffness),
            slope + springs * (start - bound),
            springs,
        )

    def solve_round(r: Rounds) -> Rounds:
        r, slope, springs = guess_face(r) if task.bounded else (r, model.gradient, 0.0)
        hard = r.stiffness >= HARD
        free = task.movable & ~(r.held & hard)
        slope = jnp.where(free, jnp.where(task.probing, task.probe, slope), 0)
        tolerance = jnp.maximum(task.forcing * jnp.linalg.norm(slope), task.enough * ~task.probing)
        wanted = jnp.where(task.probing, Wanted.WIDE_RAY.value, Wanted.VERDICT.value)
        room = -task.radius, task.radius
        face = model.face(free, slope, tolerance, task.movable, wanted, room, springs)
        direction, memory = task.solver.solve(face, r.memory)
        step = r.step + jnp.where(free, direction.step, 0)
        convex = jnp.asarray(direction.convex) & jnp.isfinite(step).all()

        judged = hard & convex & ~task.probing
        if task.bounded:
            line, good, soft = jax.lax.cond(
                judged, lambda: _project(model, scale, step), lambda: (r.best, no, zero)
            )
        else:
            line, good, soft = model.along(step), ~no, zero
        # The first collision with the bounds starts soft springs, unless they have had their turn.
        collided = judged & (r.hard_rounds == 0) & (first_stiffness >= HARD)
        return r._replace(
            step=step,
            best=select(line.change() < r.best.change(), line, r.best),
            ray=jnp.where(free, direction.ray, 0).astype(step.dtype),
            stiffness=jnp.minimum(jnp.where(collided, soft, r.stiffness * stiffening), HARD),
            hard_rounds=r.hard_rounds + hard,
            convex=convex,
            done=good | ~convex | task.probing | (r.hard_rounds + 1 >= _MOST_HARD_ROUNDS),
            memory=memory,
            counts=tally(r.counts, direction.counts),
        )

    nothing = Line(origin, zero, zero)
    first = Rounds(
        origin,
        origin != 0,
        nothing,
        origin,
        first_stiffness,
        jnp.int32(0),
        ~no,
        no,
        memory,
        tally(),
    )
    return (
        jax.lax.while_loop(lambda r: ~r.done, solve_round, first)
        if task.bounded
        else solve_round(first)
    )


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
            select(line.change() < best.change(), line, best),
            ~harmless & (length > 0.5**_MOST_HALVINGS),
        )

    clipped = outside.any()
    first = (
        jnp.ones_like(whole.slope),
        select(clipped, jax.tree.map(jnp.zeros_like, whole), whole),
        clipped,
    )
    _, line, _ = jax.lax.while_loop(lambda carry: carry[2], halve, first)
    good = (whole.change() < 0) & (line.change() <= _KEPT * whole.change())
    stiffness = abs(whole.curvature) / (scale * outside**2).sum()
    return line, good, jnp.where(clipped, jnp.maximum(stiffness, jnp.finfo(scale.dtype).eps), HARD)


def layers_to_release(at: Iterate) -> tuple[Int[Array, ""], Scalar]:
    """How many variables the gradient pulls off their bounds, and how many layers will follow.

    Their pull must be balanced by the push on the layers behind them, of which there are only so
    many.
    """
    (lower, upper), x, g = at.problem._box, at.point.x, at.point.gradient
    push = jnp.where(x == lower, g, jnp.where(x == upper, -g, 0)) * at.movable
    pulled, pushed = (push < 0).sum(dtype=jnp.int32), (push > 0).sum(dtype=jnp.int32)
    share = -jnp.minimum(push, 0).sum() / jnp.maximum(push, 0).sum()
    layers = jnp.minimum(share, 1) * pushed / pulled
    return pulled, jnp.where((pulled > 0) & (pushed > 0), layers, 0).astype(x.dtype)


def positive_scale(model: Model) -> Vector:
    """A stand-in for the diagonal of the model that is safe to divide by."""
    return jnp.maximum(abs(model.diagonal), model.shift)
