"""The default globalization: each element is damped by the error of its own model.

docs/algorithms.md states the method in full, and why it converges.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .. import _blocks
from .._blocks import Scalars
from .._counts import Counts, tally
from .._problem import Point, Problem, Scalar, Vector
from .._solvers.interface import Solver
from .._tracing import select
from . import faces, line_search, stopping
from .interface import Iterate, Line, Model, Proposal, Strategy, Trial

# An element's damping falls by this factor an iteration, unless its error holds it up.
_DECAY = 0.3
# It falls by this one after a full step that did better than the damped model predicted.
_QUICK_DECAY = 0.1
# The radius is only a safeguard. It starts at this multiple of the size of x, and stays this many
# times longer than the last step.
_FIRST_RADIUS, _ROOM_TO_GROW = 10.0, 4.0
# The share τ of each element's nonconvexity that is damped away starts from the least value when a
# solve finds the model indefinite, and moves by the factor. At the most every element is convex.
_LEAST_SHARE, _SHARE_FACTOR, _MOST_SHARE = 1 / 16, 4.0, 1.25
_GIVE_UP_SHARE = 300.0
# The Newton-like step is kept if it has this share of the Cauchy step's model decrease.
_CAUCHY_SHARE = 0.1
# Bounds are made soft when this many layers are to be released and the model is this good. The
# springs start with a reach of about half of those layers.
_LEAST_LAYERS, _GOOD_MODEL, _SPRING = 4.0, 0.25, 1.0
# A solve may leave at most this share of its residual, and less as the run converges.
_LARGEST_FORCING = 0.03
# A sample that went too far raises an element's damping at most to this multiple of its stiffness.
_MOST_RISE = 30.0


class Control(NamedTuple):
    radius: Scalar
    damping: tuple[Scalars, ...]  # σᵢ
    nonconvexity: tuple[Scalars, ...]  # δᵢ = max(0, −λ_min(Hᵢ))
    share: Scalar  # τ
    pulled: Int[Array, ""]  # variables on a bound that the gradient pulls away from it
    stiffness: Scalar  # of the bounds in the next iteration's first round
    progress: stopping.Progress


class ElementDamping(Strategy):
    scales_updates: ClassVar[bool] = True

    def starting_scales(self, problem: Problem, point: Point) -> tuple[tuple[Scalars, ...], Counts]:
        """Each element's curvature along a short feasible step, for one more gradient."""
        x = point.x
        wish = (
            jnp.finfo(x.dtype).eps ** (1 / 3)
            * (abs(x) + abs(x).mean() + ~x.any())
            * _blocks.scattered(x)
        )
        down, up = problem._room(x)
        nearby = problem._evaluate(
            problem._move(x, jnp.where((wish < down) | (wish > up), -wish, wish))
        )
        scales = []
        for s, old, new in zip(
            problem._restrict(nearby.x - x), point.gradients, nearby.gradients, strict=True
        ):
            scale = jnp.sqrt(_blocks.dot(new - old, new - old) / _blocks.dot(s, s))
            scales.append(jnp.where(jnp.isfinite(scale), scale, 0))
        return tuple(scales), Counts(gradients=1)

    def init(self, at: Iterate) -> Control:
        x, nonconvexity = at.point.x, _nonconvexity(at)
        return Control(
            radius=_FIRST_RADIUS * jnp.maximum(abs(x).max(), 1),
            damping=tuple(map(jnp.zeros_like, nonconvexity)),
            nonconvexity=nonconvexity,
            share=jnp.zeros((), x.dtype),
            pulled=faces.layers_to_release(at)[0],
            stiffness=jnp.asarray(faces.HARD, x.dtype),
            progress=stopping.begin(at, nonconvexity),
        )

    def model(self, at: Iterate) -> Model:
        """The quadratic model with max(σᵢ, τδᵢ)·I added to each element."""
        control, g = at.control, at.point.gradient
        share, probing = jnp.minimum(control.share, _MOST_SHARE), control.progress.probing
        pairs = zip(control.damping, control.nonconvexity, strict=True)
        hessian = at.hessian._damped([jnp.maximum(s, share * d) * ~probing for s, d in pairs])
        diagonal, precision = hessian._diagonal(), jnp.finfo(g.dtype)
        # A relative shift at rounding level makes a semidefinite model definite. It grows only if
        # that fails with every element convex. A probe is to ignore curvature below √ε.
        relative = jnp.where(
            probing, precision.eps**0.5, 8 * precision.eps * jnp.maximum(control.share, 1) ** 8
        )
        # A variable with little curvature of its own gets enough to keep it within the radius.
        least = jnp.maximum(abs(g) / control.radius, precision.tiny**0.25)
        shift = jnp.maximum(relative * (abs(diagonal) + _doubt(at)), least - abs(diagonal))
        return Model(g, hessian, shift, diagonal + shift, *at.problem._room(at.point.x))

    def cauchy_point(self, model: Model) -> Line:
        """The model's minimizer on the segment to the projected, scaled gradient step."""
        line = model.along(
            jnp.clip(-model.gradient / faces.positive_scale(model), model.lower, model.upper)
        )
        length = jnp.where(line.curvature > -line.slope, -line.slope / line.curvature, 1)
        return Line(length * line.step, length * line.slope, length**2 * line.curvature)

    def subproblem(
        self, at: Iterate, model: Model, cauchy: Line, solver: Solver, memory: PyTree
    ) -> Proposal:
        """Minimize the model over the box, damping more for as long as it proves indefinite."""
        control, probing = at.control, at.control.progress.probing
        # CG cannot reduce a residual's part along negative curvature without meeting it, and that
        # part of a random residual is about 1/√n.
        converging = jnp.sqrt(control.progress.criticality / control.progress.first)
        forcing = jnp.where(
            probing,
            0.3 / (at.problem.size + 1000) ** 0.5,
            jnp.minimum(_LARGEST_FORCING, converging),
        )
        probe = _blocks.scattered(model.gradient) * jnp.sqrt(_doubt(at))
        reach = jnp.where(probing, jnp.inf, control.radius)
        task = faces.Task(
            solver, at.movable, at.problem._bounded, reach, forcing, at.gtol / 4, probe, probing
        )
        convex_elements = ~jnp.array([d.any() for d in control.nonconvexity]).any()

        def attempt(carry: tuple) -> tuple:
            _, model, share, _, _, memory, counts = carry
            rounds = faces.minimize_on_box(model, task, control.stiffness, memory)
            again = ~rounds.convex & ~probing & (share < _GIVE_UP_SHARE)
            raised = jnp.maximum(
                _SHARE_FACTOR * share, jnp.where(convex_elements, _SHARE_FACTOR, _LEAST_SHARE)
            )
            share = jnp.where(again, raised, share)
            revised = at._replace(control=control._replace(share=share))
            model = jax.lax.cond(again, lambda: self.model(revised), lambda: model)
            return (
                again,
                model,
                share,
                rounds.best,
                rounds.ray,
                rounds.memory,
                tally(counts, rounds.counts),
            )

        first = jnp.array(True), model, control.share, cauchy, cauchy.step, memory, tally()
        _, model, share, line, ray, memory, counts = jax.lax.while_loop(
            lambda c: c[0], attempt, first
        )
        line = select(
            (line.change() <= _CAUCHY_SHARE * cauchy.change()) & (line.slope < 0), line, cauchy
        )
        if at.exact:
            line = jax.lax.cond(probing, lambda: _escape(at, model, ray), lambda: line)
        return Proposal(line, control._replace(share=share), memory, counts)

    def try_step(self, at: Iterate, line: Line) -> Trial:
        longest = abs(line.step).max()
        first = jnp.where(line.change() < 0, jnp.minimum(1, at.control.radius / longest), 0)
        search = line_search.search(at, line, first)
        best = search.best
        step = best.point.x - at.point.x
        # Leaving a stationary point is worth it only if f falls faster than the tolerance allows.
        worthwhile = ~at.control.progress.probing | (-best.change > at.gtol * jnp.linalg.norm(step))
        return Trial(
            accepted=search.found & worthwhile,
            point=best.point,
            steps=at.problem._restrict(step),
            length=abs(step).max(),
            ratio=best.change / line.change(jnp.minimum(best.length, 1)),
            counts=Counts(evaluations=search.evaluations, gradients=search.evaluations),
            details=search,
        )

    def revise(self, at: Iterate, trial: Trial) -> Control:
        control, search = at.control, trial.details
        decay = jnp.where((trial.ratio > 1) & ~search.backtracked, _QUICK_DECAY, _DECAY)
        damping = []
        for i, matrices in enumerate(at.hessian._matrices):
            sigma, near, far = control.damping[i], search.best.excess[i], search.too_far[i]
            near = jnp.where(jnp.isfinite(near), near, 0)
            stiffness = _blocks.norm(matrices) + sigma + abs(near)
            # An element that was pushed out of its domain gets at least its own stiffness again.
            far = jnp.where(
                jnp.isfinite(far), jnp.minimum(far, _MOST_RISE * stiffness), stiffness + sigma
            )
            damping.append(jnp.maximum(decay * sigma, jnp.maximum(near, far)))
        grown = jnp.maximum(control.radius, _ROOM_TO_GROW * trial.length)
        radius = jnp.where(
            trial.accepted,
            jnp.minimum(grown, jnp.where(search.backtracked, 100 * trial.length, grown)),
            trial.length / 2,
        )
        share = jnp.where(control.share > _LEAST_SHARE, control.share / _SHARE_FACTOR, 0)
        nonconvexity = _nonconvexity(at)

        pulled, layers = faces.layers_to_release(at)
        creeping = (
            (2 * pulled >= control.pulled)
            & (layers > _LEAST_LAYERS)
            & (abs(trial.ratio - 1) < _GOOD_MODEL)
        )
        stiffness = jnp.where(creeping, _SPRING / layers**2, faces.HARD)
        progress = stopping.update(at, trial, nonconvexity)
        return Control(radius, tuple(damping), nonconvexity, share, pulled, stiffness, progress)

    def status(self, at: Iterate) -> Int[Array, ""]:
        return at.control.progress.status

    def suspect(self, control: Control) -> tuple[int, int] | None:
        worst = [np.max(sigma, initial=0) for sigma in control.damping]
        group = int(np.argmax(worst))
        return (group, int(np.argmax(control.damping[group]))) if worst[group] > 0 else None


def _nonconvexity(at: Iterate) -> tuple[Scalars, ...]:
    return tuple(map(_blocks.nonconvexity, at.hessian._matrices))


def _doubt(at: Iterate) -> Vector:
    """During a probe, how much nonconvexity each variable's elements have; otherwise zero."""

    def assembled() -> Vector:
        return jnp.maximum(
            at.hessian._damped(at.control.nonconvexity)._diagonal() - at.hessian._diagonal(), 0
        )

    zero = jnp.zeros_like(at.point.x)
    return jax.lax.cond(at.control.progress.probing, assembled, lambda: zero) if at.exact else zero


def _escape(at: Iterate, model: Model, ray: Vector) -> Line:
    """The better of the two ways along a ray, if the box leaves it its negative curvature."""
    ray *= jnp.maximum(abs(at.point.x).max(), 1) / jnp.maximum(
        abs(ray).max(), jnp.finfo(ray.dtype).tiny
    )
    one, other = (model.along(jnp.clip(way, model.lower, model.upper)) for way in (ray, -ray))
    line = select(one.change() <= other.change(), one, other)
    return select(line.curvature < 0, line, jax.tree.map(jnp.zeros_like, line))
