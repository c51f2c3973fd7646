"""The default globalization: each element is damped by the error of its own model.

docs/algorithms.md states the method in full, and why it converges.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .. import _blocks
from .._blocks import Scalars
from .._counts import Counts, tally
from .._problem import Point, Problem, Scalar, Vector
from .._solvers.interface import Solver
from .._tracing import select
from . import faces, line_search, saddles, stopping
from .interface import Iterate, Line, Model, Proposal, Strategy, Trial

# An element's damping falls by this factor an iteration, unless its error holds it up.
_DECAY = 0.3
# It falls by this one after a full step that did better than the damped model predicted.
_QUICK_DECAY = 0.1
# The radius is only a safeguard. It starts at this multiple of the size of x, and stays this many
# times longer than the last step, or at most that many if the step had to be shortened.
_FIRST_RADIUS, _ROOM_TO_GROW, _ROOM_AFTER_BACKTRACKING = 10.0, 4.0, 100.0
# The share τ of each element's nonconvexity that is damped away starts from the least value when a
# solve finds the model indefinite, and moves by the factor. At the most every element is convex.
_LEAST_SHARE, _SHARE_FACTOR, _MOST_SHARE = 1 / 16, 4.0, 1.25
# Beyond that it raises the diagonal, until this share has made it dominant.
_GIVE_UP_SHARE = 300.0
# The Newton-like step is kept if it has this share of the Cauchy step's model decrease.
_CAUCHY_SHARE = 0.1
# Bounds are made soft when this many layers are to be released and the model is this good. The
# springs start with a reach of about half of those layers.
_LEAST_LAYERS, _GOOD_MODEL = 4.0, 0.25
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


class _Attempt(NamedTuple):
    again: Bool[Array, ""]
    model: Model
    share: Scalar
    line: Line
    ray: Vector
    memory: PyTree
    counts: Counts


class ElementDamping(Strategy):
    scales_updates: ClassVar[bool] = True

    def starting_scales(self, problem: Problem, point: Point) -> tuple[tuple[Scalars, ...], Counts]:
        """Each element's curvature along a short feasible step, for one more gradient."""
        x, (down, up) = point.x, problem._room(point.x)
        size = abs(x) + abs(x).mean() + ~x.any()
        wish = jnp.finfo(x.dtype).eps ** (1 / 3) * size * _blocks.scattered(x)
        step = jnp.where((wish < down) | (wish > up), -wish, wish)
        nearby, scales = problem._evaluate(problem._move(x, step)), []
        steps = problem._restrict(nearby.x - x)
        for s, old, new in zip(steps, point.gradients, nearby.gradients, strict=True):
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
        shift = jnp.maximum(relative * (abs(diagonal) + saddles.doubt(at)), least - abs(diagonal))
        return Model(g, hessian, shift, diagonal + shift, *at.problem._room(at.point.x))

    def cauchy_point(self, model: Model) -> Line:
        """The model's minimizer on the segment to the projected, scaled gradient step."""
        line = model.along(model.project(-model.gradient / faces.positive_scale(model)))
        length = jnp.where(line.curvature > -line.slope, -line.slope / line.curvature, 1)
        return Line(length * line.step, length * line.slope, length**2 * line.curvature)

    def subproblem(
        self, at: Iterate, model: Model, cauchy: Line, solver: Solver, memory: PyTree
    ) -> Proposal:
        """Minimize the model over the box, damping more for as long as it proves indefinite."""
        control, task = at.control, _task(at, solver)
        some_nonconvex = jnp.array([d.any() for d in control.nonconvexity]).any()
        least = jnp.where(some_nonconvex, _LEAST_SHARE, _SHARE_FACTOR)

        def attempt(last: _Attempt) -> _Attempt:
            rounds = faces.minimize_on_box(last.model, task, control.stiffness, last.memory)
            again = ~rounds.convex & ~task.probing & (last.share < _GIVE_UP_SHARE)
            share = jnp.where(again, jnp.maximum(_SHARE_FACTOR * last.share, least), last.share)
            revised = at._replace(control=control._replace(share=share))
            model = jax.lax.cond(again, lambda: self.model(revised), lambda: last.model)
            counts = tally(last.counts, rounds.counts)
            return _Attempt(again, model, share, rounds.best, rounds.ray, rounds.memory, counts)

        first = _Attempt(
            jnp.array(True), model, control.share, cauchy, cauchy.step, memory, tally()
        )
        last = jax.lax.while_loop(lambda last: last.again, attempt, first)
        good = (last.line.change() <= _CAUCHY_SHARE * cauchy.change()) & (last.line.slope < 0)
        line = select(good, last.line, cauchy)
        if at.exact:
            line = jax.lax.cond(
                task.probing, lambda: saddles.escape(at, last.model, last.ray), lambda: line
            )
        return Proposal(line, control._replace(share=last.share), last.memory, last.counts)

    def try_step(self, at: Iterate, line: Line) -> Trial:
        longest = abs(line.step).max()
        first = jnp.where(line.change() < 0, jnp.minimum(1, at.control.radius / longest), 0)
        search = line_search.search(at, line, first)
        best = search.best
        step = best.point.x - at.point.x
        return Trial(
            accepted=search.found & saddles.is_worthwhile(at, step, best.change),
            point=best.point,
            steps=at.problem._restrict(step),
            length=abs(step).max(),
            ratio=best.change / line.change(jnp.minimum(best.length, 1)),
            counts=Counts(evaluations=search.evaluations, gradients=search.evaluations),
            details=search,
        )

    def revise(self, at: Iterate, trial: Trial) -> Control:
        control, nonconvexity = at.control, _nonconvexity(at)
        pulled, layers = faces.layers_to_release(at)
        trusted = abs(trial.ratio - 1) < _GOOD_MODEL
        creeping = (2 * pulled >= control.pulled) & (layers > _LEAST_LAYERS) & trusted
        return Control(
            radius=_next_radius(control.radius, trial),
            damping=_next_damping(at, trial),
            nonconvexity=nonconvexity,
            share=jnp.where(control.share > _LEAST_SHARE, control.share / _SHARE_FACTOR, 0),
            pulled=pulled,
            stiffness=jnp.where(creeping, 1 / layers**2, faces.HARD),
            progress=stopping.update(at, trial, nonconvexity),
        )

    def status(self, at: Iterate) -> Int[Array, ""]:
        return at.control.progress.status

    def suspect(self, control: Control) -> tuple[int, int] | None:
        worst = [np.max(sigma, initial=0) for sigma in control.damping]
        group = int(np.argmax(worst))
        return (group, int(np.argmax(control.damping[group]))) if worst[group] > 0 else None


def _nonconvexity(at: Iterate) -> tuple[Scalars, ...]:
    return tuple(map(_blocks.nonconvexity, at.hessian._matrices))


def _task(at: Iterate, solver: Solver) -> faces.Task:
    progress, (probe, thorough) = at.control.progress, saddles.probe(at)
    converging = jnp.minimum(_LARGEST_FORCING, jnp.sqrt(progress.criticality / progress.first))
    return faces.Task(
        solver=solver,
        movable=at.movable,
        bounded=at.problem._bounded,
        radius=jnp.where(progress.probing, jnp.inf, at.control.radius),
        forcing=jnp.where(progress.probing, thorough, converging),
        enough=at.gtol / 4,
        probe=probe,
        probing=progress.probing,
    )


def _next_damping(at: Iterate, trial: Trial) -> tuple[Scalars, ...]:
    search, damping = trial.details, []
    decay = jnp.where((trial.ratio > 1) & ~search.backtracked, _QUICK_DECAY, _DECAY)
    for i, matrices in enumerate(at.hessian._matrices):
        sigma, near, far = (
            at.control.damping[i],
            _blocks.finite(search.best.excess[i]),
            search.too_far[i],
        )
        stiffness = _blocks.norm(matrices) + sigma + abs(near)
        # An element that was pushed out of its domain gets at least its own stiffness again.
        far = jnp.where(jnp.isinf(far), stiffness + sigma, jnp.minimum(far, _MOST_RISE * stiffness))
        damping.append(jnp.maximum(decay * sigma, jnp.maximum(near, _blocks.finite(far))))
    return tuple(damping)


def _next_radius(radius: Scalar, trial: Trial) -> Scalar:
    grown = jnp.maximum(radius, _ROOM_TO_GROW * trial.length)
    cut = jnp.minimum(grown, _ROOM_AFTER_BACKTRACKING * trial.length)
    return jnp.select([~trial.accepted, trial.details.backtracked], [trial.length / 2, cut], grown)
