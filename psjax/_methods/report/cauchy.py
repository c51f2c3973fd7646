"""The generalized Cauchy point (3.8), from one sort and one pass over the elements."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._kernels import blocks
from ..._kernels.blocks import Vector
from ..._kernels.store import frequent_kernel
from ..._structure.hessian import Hessian
from ..._structure.incidence import Incidence
from ..._structure.operators import dense


@frequent_kernel
def generalized_cauchy_step(
    hessian: Hessian, gradient: Vector, lower: Vector, upper: Vector
) -> Vector:
    """The first local minimizer of gᵀs + ½ sᵀHs along s(t) = P[−tg], for a finite box around 0.

    Variable j moves with velocity dⱼ = −gⱼ until its breakpoint tⱼ, so s(t)ⱼ = dⱼ min(t, tⱼ).
    Between two breakpoints the model's derivative is linear in t:

        Σ_{j moving} dⱼgⱼ  +  Σ_{i stopped, j moving} dᵢHᵢⱼdⱼ tᵢ  +  t Σ_{i, j moving} dᵢHᵢⱼdⱼ.

    An entry of H counts in the last sum until the first of its two variables stops, and in the
    middle one until the second does. So the coefficients of all segments are running sums of the
    entries, binned by breakpoint.
    """
    target = jnp.where(gradient < 0, upper, lower)
    moving = (gradient != 0) & (target != 0)
    velocity = jnp.where(moving, -gradient, 0)
    breakpoints = jnp.where(moving, target / velocity, 0)
    order = jnp.argsort(breakpoints)
    rank = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
    ends = breakpoints[order]
    starts = jnp.concatenate([jnp.zeros_like(ends[:1]), ends[:-1]])

    leaving, crossing = _bin_entries(hessian, velocity, rank, ends)
    # Each sum runs from the end at which it is zero, so that it is small where it should be.
    curvature = _sums_from_the_end(leaving)
    constant = _sums_before(crossing) - _sums_from_the_end(velocity[order] ** 2)

    rises_at_start = constant + curvature * starts >= 0
    rises_at_end = constant + curvature * ends > 0
    holds_minimizer = (ends > starts) & (rises_at_start | rises_at_end)
    k = jnp.argmax(holds_minimizer)
    t = jnp.where(rises_at_start[k], starts[k], -constant[k] / curvature[k])
    t = jnp.where(holds_minimizer[k], t, ends[-1])
    return jnp.where(moving & (breakpoints <= t), target, t * velocity)


def _bin_entries(
    hessian: Hessian, velocity: Vector, rank: Int[Array, " n"], ends: Vector
) -> tuple[Vector, Vector]:
    """What each breakpoint takes from the last sum, and what it adds to the middle one."""
    leaving = crossing = jnp.zeros_like(velocity)
    for incidence, matrices in hessian.groups():
        matrices = dense(matrices)
        d, ranks = incidence.gather(velocity), incidence.gather(rank)
        if incidence.elemental <= blocks.UNROLL:
            weights = incidence.expand(matrices) * blocks.outer(d, d)
            later = blocks.total(jnp.where(ranks[:, None] > ranks[None, :], weights, 0))
            own = blocks.diagonal(weights)
            stops = ends[ranks][:, None]
            earlier = blocks.total(jnp.where(ranks[:, None] < ranks[None, :], weights * stops, 0))
        else:
            ranks, later, own, earlier = _long_elements(incidence, matrices, d, ranks, ends)
        leaving = leaving.at[ranks].add(own + 2 * later)
        crossing = crossing.at[ranks].add(later * ends[ranks] - earlier)
    return leaving, crossing


def _long_elements(
    incidence: Incidence, matrices: Array, d: Array, ranks: Array, ends: Vector
) -> tuple[Array, ...]:
    """The same sums over an element's later and earlier variables, without its K² entries."""
    order = jnp.argsort(ranks, axis=0)
    ranks = jnp.take_along_axis(ranks, order, axis=0)
    columns = incidence.lift(blocks.identity(incidence.internal, jnp.ones(1, d.dtype)))
    moves = jnp.take_along_axis(columns * d[:, None], order[:, None], axis=0)
    forces = jnp.einsum("kim,ijm->kjm", moves, matrices)
    stopped = moves * ends[ranks][:, None]
    later = (forces * _sums_before(moves[::-1])[::-1]).sum(axis=1)
    earlier = (forces * _sums_before(stopped)).sum(axis=1)
    return ranks, later, (forces * moves).sum(axis=1), earlier


def _sums_from_the_end(terms: Array) -> Array:
    return jnp.cumsum(terms[::-1], axis=0)[::-1]


def _sums_before(terms: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(terms[:1]), jnp.cumsum(terms[:-1], axis=0)])
