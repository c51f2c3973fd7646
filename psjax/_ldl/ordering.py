"""Choosing the elimination order."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .dissection import level_dissection
from .graph import Graph, induced, is_full_band, twins
from .minimum_degree import minimum_degree
from .tree import Tree, tree_of

# A row with more than this many times √n entries is eliminated last, and never looked at by the
# orderings, which would otherwise take quadratic time.
_DENSE = 10
# For each edge, dissection by levels and METIS take about as long as this many operations of a
# factorization. Each is tried only if it might save as much.
_LEVELS_OPERATIONS_PER_EDGE, _METIS_OPERATIONS_PER_EDGE = 10_000, 60_000
# Where levels need under this share of minimum degree's operations, the graph is a grid, and METIS
# does no better.
_ON_A_GRID = 0.6

NAMES = ("auto", "amd", "metis", "levels")


def choose_order(graph: Graph, ordering: Any) -> tuple[str, Tree]:
    """The name of the ordering that was used, and its tree."""
    if not isinstance(ordering, str):
        return "given", tree_of(graph, _checked_permutation(ordering, graph.size))
    if (ordering := ordering.lower()) not in NAMES:
        raise ValueError(
            f"unknown ordering {ordering!r}; choose from {NAMES}, or give a permutation"
        )
    degrees = graph.degrees
    dense = degrees > max(_DENSE * np.sqrt(graph.size), 16)
    alone, last = np.flatnonzero(degrees == 0), np.flatnonzero(dense)
    rest = np.flatnonzero((degrees > 0) & ~dense).astype(np.int32)
    core = graph if len(rest) == graph.size else induced(graph, rest)
    if not len(core.neighbours) or (ordering != "metis" and is_full_band(core)):
        return "natural", tree_of(graph, np.concatenate([alone, rest, last]))

    leaders, member_of, weights = _merge_twins(core)
    merged = core if len(leaders) == core.size else induced(core, leaders)

    def tree_by(method: Callable[[Graph, np.ndarray], np.ndarray]) -> Tree:
        order = method(merged, weights)
        if merged is not core:
            order = np.argsort(np.argsort(order)[member_of], kind="stable")
        return tree_of(graph, np.concatenate([alone, rest[order], last]))

    if ordering != "auto":
        return ordering, tree_by(_METHODS[ordering])
    trees = {"amd": tree_by(minimum_degree)}
    if dissection_may_pay(graph, operations := trees["amd"].operations):
        trees["levels"] = tree_by(level_dissection)
        is_grid = trees["levels"].operations < _ON_A_GRID * operations
        if not is_grid and operations > _METIS_OPERATIONS_PER_EDGE * len(graph.neighbours) / 2:
            trees["metis"] = tree_by(_by_metis)
    return min(trees.items(), key=lambda item: item[1].operations)


def dissection_may_pay(graph: Graph, operations: float) -> bool:
    return operations > _LEVELS_OPERATIONS_PER_EDGE * len(graph.neighbours) / 2


def _merge_twins(graph: Graph) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One node for each set with the same pattern, each node's set, and the sizes of the sets."""
    leader = twins(graph)
    leads = leader == np.arange(graph.size)
    member_of = (np.cumsum(leads) - 1)[leader]
    return np.flatnonzero(leads).astype(np.int32), member_of, np.bincount(member_of)


def _by_metis(graph: Graph, weights: np.ndarray) -> np.ndarray:
    import pymetis

    if not len(graph.neighbours):
        return np.arange(graph.size)
    starts, neighbours, weights = (a.astype(pymetis.zero_copy_dtype()) for a in (*graph, weights))
    options = pymetis.Options(seed=0, compress=0)
    order, _ = pymetis.nested_dissection(
        pymetis.CSRAdjacency(starts, neighbours), vweights=weights, options=options
    )
    return np.asarray(order)


_METHODS = {"amd": minimum_degree, "metis": _by_metis, "levels": level_dissection}


def _checked_permutation(ordering: Any, n: int) -> np.ndarray:
    order = np.asarray(ordering)
    if (
        order.shape != (n,)
        or order.dtype.kind not in "iu"
        or not np.array_equal(np.sort(order), np.arange(n))
    ):
        raise ValueError(
            f"ordering must be one of {NAMES}, or hold each integer from 0 to {n - 1} once"
        )
    return order.astype(np.int32)
