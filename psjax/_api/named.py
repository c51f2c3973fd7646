"""Groups that read variables by name: their indices, and the dict that their function receives."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._kernels.tracing import holds_tracers
from .._structure.incidence import Incidence
from . import inputs
from .variables import Shape, Variables


class Rows(NamedTuple):
    """Which rows of each variable the elements read."""

    incidences: dict[str, Incidence]
    lone: dict[str, tuple[()] | None]  # () where an element gets one row, and None if a stack


def checked_rows(indices: Mapping[str, Any], transform: Any, group: str) -> Rows:
    """A single number in `indices` is the row that every element reads."""
    if not indices or not all(isinstance(name, str) for name in indices):
        raise TypeError(f"{group}: indices must map one or more names to arrays of integers")
    arrays = {name: inputs.index_array(each, _of(group, name)) for name, each in indices.items()}
    counts = {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(counts.values())) > 1:
        raise ValueError(
            f"{group}: indices needs one row per element under every name, but their numbers of "
            f"rows are {counts}"
        )
    if not isinstance(transform, Mapping):
        if transform is not None and len(indices) > 1:
            raise TypeError(f"{group}: transform must be a dict by name, as indices is")
        transform = dict.fromkeys(indices, transform)
    if unread := [name for name in transform if name not in indices]:
        raise ValueError(f"{group}: transform names {unread[0]!r}, but indices has {list(indices)}")
    m, incidences, lone = max(counts.values(), default=1), {}, {}
    for name in sorted(arrays):
        array, label = arrays[name], _of(group, name)
        rows = array if array.ndim > 1 else np.broadcast_to(array, m)[:, None]
        rows = inputs.checked_indices(rows, label)
        matrix = inputs.checked_transform(transform.get(name), m, rows.shape[1], label)
        incidences[name] = Incidence.build(rows, matrix)
        lone[name] = () if array.ndim < 2 and matrix is None else None
    return Rows(incidences, lone)


def flat_incidence(
    rows: Rows, variables: Variables, group: str
) -> tuple[Incidence, tuple[tuple[str, Shape], ...]]:
    """The incidence in the flat vector, and the shape in which the function gets each name.

    Its nodes are the longest runs of variables of which all the rows are made.
    """
    known = {name: (variables.starts[i], shape or (1,)) for i, name, shape in variables.unknowns}
    if variables.is_array:
        raise TypeError(f"{group} reads variables by name, so the problem's shape must be a dict")
    if unknown := [name for name in rows.incidences if name not in known]:
        raise ValueError(f"{group} reads {unknown[0]!r}, but the variables are {variables}")
    lengths = {name: math.prod(known[name][1][1:]) for name in rows.incidences}
    width = math.gcd(*lengths.values(), *(known[name][0] for name in lengths))
    parts, pieces = [], []
    for name, u in rows.incidences.items():
        (start, shape), runs = known[name], lengths[name] // width
        inputs.check_range(u.nodes.T, shape[0], _of(group, name))
        nodes = dataclasses.replace(u, width=runs).variables + start // width
        parts.append((nodes, u.transform, runs))
        pieces.append((name, (*(() if rows.lone[name] == () else (u.internal,)), *shape[1:])))
    return _stacked(parts, width), tuple(pieces)


def _stacked(parts: list[tuple[Any, Any, int]], width: int) -> Incidence:
    """From each name's nodes, the transform of its rows, and the nodes in a row."""
    library: Any = jnp if holds_tracers(parts) else np
    nodes = library.concatenate([nodes for nodes, _, _ in parts])
    if all(matrix is None for _, matrix, _ in parts):
        return Incidence(nodes, None, width)
    own = max(matrix.shape[2] for _, matrix, _ in parts if matrix is not None)
    bands, before = [], 0
    for columns, matrix, runs in parts:
        matrix = np.eye(len(columns) // runs)[..., None] if matrix is None else matrix
        block = library.kron(matrix, np.eye(runs)[..., None])
        block = library.pad(block, [(0, 0), (before, len(nodes) - before - len(columns)), (0, 0)])
        bands.append(library.broadcast_to(block, (*block.shape[:2], own)))
        before += len(columns)
    return Incidence(nodes, library.concatenate(bands), width)


def _of(group: str, name: str) -> str:
    return f"{group}, variable {name!r}"
