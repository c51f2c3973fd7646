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
from .interface import Line, Model

# A step is good enough when projecting it onto the box keeps this share of its model decrease.
_KEPT = 0.5
_MOST_HARD_ROUNDS = 4
# The springs stiffen by this factor a round, which shortens their reach about three times.
_STIFFENING = 8.0
HARD = 1.0


class Task(NamedTuple):
    """What stays the same from round to round."""

    solver: Solver
    movable: Bool[Array, " n"]
    bounded: bool
    forcing: Scalar  # the share of its residual that a solve may leave
    enough: Scalar  # a residual that needs no reducing
    probe: Vector  # in a look for negative curvature the right-hand side, otherwise zero
    probing: Bool[Array, ""]


class Rounds(NamedTuple):
    step: Vector  # it may lie outside the box
    best: Line
    ray: Vector
    stiffness: Scalar
    hard_rounds: Int[Array, ""]
    convex: Bool[Array, ""]
    done: Bool[Array, ""]
    memory: PyTree
    counts: Counts


def minimize_on_box(model: Model, task: Task, stiffness: Scalar, memory: PyTree) -> Rounds:
    """The best feasible step of a few rounds, unless a solve finds the model not convex."""
    scale = positive_scale(model)

    def slope_at(step: Vector) -> Vector:
        return jax.lax.cond(step.any(), lambda: model.slope_at(step), lambda: model.gradient)

    def guess_face(r: Rounds) -> tuple[Vector, Vector, Array, Vector]:
        """The round's start, its gradient, its free variables and the springs on them."""
        aim = r.step - slope_at(r.step) / scale
        bound = jnp.clip(aim, model.lower, model.upper)
        held, hard = aim != bound, r.stiffness >= HARD
        # A probe is to explore the bounds that hold only by a negligible force.
        held &= ~task.probing | (abs(model.gradient) > task.enough)
        start = jnp.where(task.movable, jnp.where(held & hard, bound, r.step), 0)
        springs = jnp.where(held & ~hard, r.stiffness * scale, 0)
        return (
            start,
            slope_at(start) + springs * (start - bound),
            task.movable & ~(held & hard),
            springs,
        )

    def solve_round(r: Rounds) -> Rounds:
        start, slope, free, springs = (
            guess_face(r) if task.bounded else (0.0, model.gradient, task.movable, 0.0)
        )
        slope = jnp.where(free, jnp.where(task.probing, task.probe, slope), 0)
        tolerance = jnp.maximum(task.forcing * jnp.linalg.norm(slope), task.enough * ~task.probing)
        wanted = jnp.where(task.probing, Wanted.WIDE_RAY.value, Wanted.VERDICT.value)
        face = model.face(free, slope, tolerance, task.movable, wanted, stiffness=springs)
        direction, memory = task.solver.solve(face, r.memory)
        step = start + jnp.where(free, direction.step, 0)
        convex = jnp.asarray(direction.convex) & jnp.isfinite(step).all()

        feasible = jnp.clip(step, model.lower, model.upper)
        line = model.along(feasible)
        hard = r.stiffness >= HARD
        done = ~convex | task.probing | (r.hard_rounds + 1 >= _MOST_HARD_ROUNDS)
        if task.bounded:
            clipped = (feasible != step).any()
            hoped = jax.lax.cond(clipped, lambda: model.along(step).change(), lambda: line.change())
            done |= hard & (hoped < 0) & (line.change() <= _KEPT * hoped)
        return Rounds(
            step=step,
            best=select(line.change() < r.best.change(), line, r.best),
            ray=jnp.where(free, direction.ray, 0).astype(step.dtype),
            stiffness=jnp.minimum(r.stiffness * _STIFFENING, HARD),
            hard_rounds=r.hard_rounds + hard,
            convex=convex,
            done=done,
            memory=memory,
            counts=tally(r.counts, direction.counts),
        )

    origin, zero, no = jnp.zeros_like(scale), jnp.zeros_like(stiffness), jnp.array(False)
    first = Rounds(
        origin, Line(origin, zero, zero), origin, stiffness, jnp.int32(0), ~no, no, memory, tally()
    )
    return (
        jax.lax.while_loop(lambda r: ~r.done, solve_round, first)
        if task.bounded
        else solve_round(first)
    )


def positive_scale(model: Model) -> Vector:
    """A stand-in for the diagonal of the model that is safe to divide by."""
    return jnp.maximum(abs(model.diagonal), model.shift)
