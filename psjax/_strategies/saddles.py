"""Leaving a stationary point that is not a minimizer.

Where the gradient is small but some element is not convex, the next iteration is a *probe*: the
solver gets the undamped Hessian and a pseudo-random gradient, and reports any negative curvature.
"""

import jax
import jax.numpy as jnp

from .. import _blocks
from .._problem import Scalar, Vector
from .._tracing import select
from .interface import Iterate, Line, Model


def doubt(at: Iterate) -> Vector:
    """During a probe, how much nonconvexity each variable's elements have; otherwise zero."""

    def assembled() -> Vector:
        convexified = at.hessian._damped(at.control.nonconvexity)
        return jnp.maximum(convexified._diagonal() - at.hessian._diagonal(), 0)

    zero = jnp.zeros_like(at.point.x)
    return jax.lax.cond(at.control.progress.probing, assembled, lambda: zero) if at.exact else zero


def probe(at: Iterate) -> tuple[Vector, float]:
    """A probe's gradient, and the share of it that CG may leave.

    CG cannot reduce a residual's part along negative curvature without meeting that curvature, and
    the part is about 1/√n of a random residual. The thousand keeps small problems on the safe side.
    """
    gradient = _blocks.scattered(at.point.x) * jnp.sqrt(doubt(at))
    return gradient, 0.3 / (at.problem.size + 1000) ** 0.5


def escape(at: Iterate, model: Model, ray: Vector) -> Line:
    """The better of the two ways along a ray, if the box leaves it its negative curvature."""
    length = jnp.maximum(abs(ray).max(), jnp.finfo(ray.dtype).tiny)
    ray *= jnp.maximum(abs(at.point.x).max(), 1) / length
    one, other = (model.along(model.project(way)) for way in (ray, -ray))
    line = select(one.change() <= other.change(), one, other)
    return select(line.curvature < 0, line, jax.tree.map(jnp.zeros_like, line))


def is_worthwhile(at: Iterate, step: Vector, change: Scalar) -> jax.Array:
    """An escape must lower f faster than the tolerance would let a gradient."""
    return ~at.control.progress.probing | (-change > at.gtol * jnp.linalg.norm(step))
