"""Spreading the elements of a problem over the devices of a mesh.

Every array with an element axis is divided along it, and vectors of variables are replicated. XLA
then partitions the iteration by itself: the only traffic is the sum over devices in each assembly.
"""

import dataclasses

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from .._kernels.tracing import holds_tracers
from .._structure.incidence import Incidence


def shard_elements(
    incidence: Incidence, params: PyTree, mesh: Mesh
) -> tuple[Incidence, PyTree, Bool[Array, " m"]]:
    """Copies of the last element, which are not live, make the number divide evenly."""
    mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    count = incidence.count
    padded = -(-count // mesh.size) * mesh.size

    def spread(array: PyTree, axis: int = 0) -> jax.Array:
        sharding = NamedSharding(mesh, PartitionSpec(*[None] * axis, mesh.axis_names))
        source = np.minimum(np.arange(padded), array.shape[axis] - 1)
        if holds_tracers(array):
            return jax.lax.with_sharding_constraint(array.take(source, axis), sharding)
        shape = (*array.shape[:axis], padded, *array.shape[axis + 1 :])

        def share(part: PyTree) -> np.ndarray:
            return array.take(source[part[axis]], axis)

        return jax.make_array_from_callback(shape, sharding, share)

    transform = spread(incidence.transform, 2) if incidence.has_own_transforms else None
    spread_out = dataclasses.replace(
        incidence,
        nodes=spread(incidence.nodes, 1),
        transform=incidence.transform if transform is None else transform,
        mesh=mesh,
    )
    return spread_out, jax.tree.map(spread, params), spread(np.arange(padded) < count)
