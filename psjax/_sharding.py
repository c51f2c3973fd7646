"""Spreading the elements of a problem over the devices of a mesh.

Every array with an element axis is divided along it, and vectors of variables are replicated. XLA
then partitions the iteration by itself: the only traffic is the sum over devices in each assembly.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ._elements import ElementGroup
from ._tracing import holds_tracers

if TYPE_CHECKING:
    from ._problem import Problem


def shard(problem: "Problem", mesh: Mesh) -> "Problem":
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    if problem._sharded:
        raise ValueError("the problem is sharded already; shard the original one")
    if any(group._products_only for group in problem.groups):
        raise ValueError("a problem with a term that could not be split cannot be sharded")
    mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    with jax.enable_x64(True):
        return problem._with(groups=tuple(_shard_group(group, mesh) for group in problem.groups))


def _shard_group(group: ElementGroup, mesh: Mesh) -> ElementGroup:
    """Copies of the last element, which count for nothing, make the number divide evenly."""
    incidence, count = group._incidence, len(group)
    if count == 0:
        return group
    padded = -(-count // mesh.size) * mesh.size

    def spread(array: Any, axis: int = 0) -> jax.Array:
        sharding = NamedSharding(mesh, PartitionSpec(*[None] * axis, mesh.axis_names))
        source = np.minimum(np.arange(padded), array.shape[axis] - 1)
        if holds_tracers(array):
            return jax.lax.with_sharding_constraint(array.take(source, axis), sharding)
        shape = (*array.shape[:axis], padded, *array.shape[axis + 1 :])

        def share(part: Any) -> np.ndarray:
            return array.take(source[part[axis]], axis)

        return jax.make_array_from_callback(shape, sharding, share)

    transform = incidence.transform
    if transform is not None and transform.shape[2] > 1:
        transform = spread(transform, 2)
    return group._with(
        params=jax.tree.map(spread, group.params),
        _incidence=dataclasses.replace(
            incidence, nodes=spread(incidence.nodes, 1), transform=transform, sharded=True
        ),
        _live=spread(np.arange(padded) < count),
    )
