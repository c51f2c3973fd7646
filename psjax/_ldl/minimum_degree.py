"""Approximate minimum degree ordering, after Amestoy, Davis and Duff (1996).

Elimination is simulated on a quotient graph. An eliminated node becomes a *clique*, which stands
for the edges among its members. A variable's list, in `lists`, holds its cliques and then its other
neighbours; a clique's members are in `members`. Variables that become indistinguishable are merged.

The pivot is chosen by the fill that it would cause per variable eliminated (Rothberg and Eisenstat,
1998), estimated from its degree and its newest clique. That gives sparser factors than the degree.
"""

from typing import Any

import numpy as np

from .._system.compilation import Records, inlined, kernel, unsigned
from .graph import Graph

_NODE = np.dtype(
    [("start", np.int64)]
    + [
        (name, np.int32)
        for name in (
            "length",  # of its list
            "cliques",  # how many entries of a variable's list are cliques
            "weight",  # variables merged in this one; 0 once merged or eliminated
            "degree",  # of a variable, an upper bound; of a clique, its weight, or −1 once absorbed
            "outside",  # of a clique, its weight outside the pivot's; of a variable, its checksum
            "visit",  # the last pivot to have met it
            "score",
            "before",  # in the queue of its score
            "after",
            "follower",  # the next variable that is eliminated with it
            "last",  # the end of that chain
            "alike",  # the next variable with its checksum
        )
    ],
    align=True,
)


# One integer type for all nodes keeps Numba from compiling each kernel twice.
wide: Any = np.int64


def minimum_degree(graph: Graph, weights: np.ndarray) -> np.ndarray:
    """An elimination order for nodes that stand for `weights` variables each."""
    nodes = np.zeros(graph.size, _NODE).view(np.recarray)
    return _order(graph, weights, int(weights.sum()), nodes)


@kernel
def _order(graph: Graph, weights: np.ndarray, remaining: int, nodes: Records) -> np.ndarray:
    n, lists = len(nodes), graph.neighbours.copy()
    members, pivots = np.empty(len(lists) + 2 * n, np.int32), np.empty(n, np.int32)
    queues, buckets = np.full(remaining + 1, -1, np.int32), np.full(n, -1, np.int32)
    seen, order = np.full(n, -1, np.int64), np.empty(n, np.int32)
    _start(graph, weights, nodes, queues)
    least = used = steps = placed = wide(0)
    while placed < n:
        while queues[least] < 0:
            least += 1
        pivot = wide(queues[least])
        if used + n - placed > len(members):
            used = _compact(nodes, members, pivots, steps)
        _form_clique(nodes, lists, members, queues, pivot, used)
        _measure_cliques(nodes, lists, members, pivot)
        remaining -= _prune_lists(nodes, lists, members, buckets, pivot)
        _merge_alike(nodes, lists, members, buckets, seen, pivot)
        least = min(least, _requeue(nodes, members, queues, pivot, remaining))
        used += nodes[pivot].length
        pivots[steps] = pivot
        steps += 1
        while pivot >= 0:
            order[placed] = pivot
            placed += 1
            pivot = wide(nodes[pivot].follower)
    return order


@inlined
def _start(graph: Graph, weights: np.ndarray, nodes: Records, queues: np.ndarray) -> None:
    for v in range(len(nodes)):
        node = nodes[v]
        node.start, node.length = graph.starts[v], graph.starts[v + 1] - graph.starts[v]
        node.weight, node.visit, node.follower, node.last = weights[v], -1, -1, v
        for k in range(graph.starts[v], graph.starts[v + 1]):
            node.degree += weights[graph.neighbours[k]]
        _enqueue(nodes, queues, v, wide(0))


@inlined
def _enqueue(nodes: Records, queues: np.ndarray, v: int, in_clique: int) -> int:
    node = nodes[unsigned(v)]
    fill = float(node.degree) ** 2 - float(in_clique) ** 2
    node.score = min(int(2 * np.sqrt(max(fill, 0.0) / node.weight)), len(queues) - 1)
    node.before, node.after = -1, queues[unsigned(node.score)]
    if node.after >= 0:
        nodes[unsigned(node.after)].before = v
    queues[unsigned(node.score)] = v
    return node.score


@inlined
def _dequeue(nodes: Records, queues: np.ndarray, v: int) -> None:
    node = nodes[unsigned(v)]
    if node.after >= 0:
        nodes[unsigned(node.after)].before = node.before
    if node.before >= 0:
        nodes[unsigned(node.before)].after = node.after
    else:
        queues[unsigned(node.score)] = node.after


@inlined
def _form_clique(
    nodes: Records,
    lists: np.ndarray,
    members: np.ndarray,
    queues: np.ndarray,
    pivot: int,
    start: int,
) -> None:
    """Gather the pivot's neighbours at `members[start:]`, absorbing the cliques that it was in."""
    own, end = nodes[pivot], start
    own.visit = pivot
    _dequeue(nodes, queues, pivot)
    for k in range(own.length):
        first, count = own.start + k, 1
        through_clique = k < own.cliques
        if through_clique:
            clique = nodes[unsigned(lists[unsigned(first)])]
            first, count = clique.start, clique.length if clique.degree >= 0 else 0
            clique.degree = -1
        for j in range(first, first + count):
            v = wide(members[unsigned(j)] if through_clique else lists[unsigned(j)])
            node = nodes[unsigned(v)]
            if node.weight > 0 and node.visit != pivot:
                node.visit = pivot
                _dequeue(nodes, queues, v)
                members[unsigned(end)] = v
                end += 1
    own.start, own.length = start, end - start


@inlined
def _measure_cliques(nodes: Records, lists: np.ndarray, members: np.ndarray, pivot: int) -> None:
    """For each clique that meets the pivot's, the weight of its members outside it."""
    own = nodes[pivot]
    for j in range(own.start, own.start + own.length):
        node = nodes[unsigned(members[unsigned(j)])]
        for k in range(node.start, node.start + node.cliques):
            clique = nodes[unsigned(lists[unsigned(k)])]
            if clique.visit != pivot:
                clique.visit, clique.outside = pivot, clique.degree
            clique.outside -= node.weight


@inlined
def _prune_lists(
    nodes: Records, lists: np.ndarray, members: np.ndarray, buckets: np.ndarray, pivot: int
) -> int:
    """Drop what the new clique makes redundant, and bound each member's degree outside it.

    A member with no neighbour outside goes with the pivot. Returns the weight eliminated.
    """
    own = nodes[pivot]
    for j in range(own.start, own.start + own.length):
        v = wide(members[unsigned(j)])
        node = nodes[unsigned(v)]
        end, degree, checksum, cliques = node.start, 0, 0, 0
        for k in range(node.start, node.start + node.length):
            other = nodes[unsigned(lists[unsigned(k)])]
            if k < node.start + node.cliques:
                adds = other.outside if other.degree >= 0 else 0
                if adds == 0:
                    other.degree = -1
                cliques += adds > 0
            else:
                adds = other.weight if other.visit != pivot else 0
            if adds > 0:
                degree += adds
                checksum += lists[unsigned(k)]
                lists[unsigned(end)] = lists[unsigned(k)]
                end += 1
        if degree == 0:
            _absorb(nodes, pivot, v)
            continue
        # The pivot or one of its cliques was dropped, so there is room for the new clique.
        lists[unsigned(end)] = lists[unsigned(node.start + cliques)]
        lists[unsigned(node.start + cliques)] = pivot
        node.length, node.cliques = end - node.start + 1, cliques + 1
        node.degree, node.outside = min(node.degree, degree), checksum % len(buckets)
        node.alike = buckets[unsigned(node.outside)]
        buckets[unsigned(node.outside)] = v
    eliminated, own.weight = own.weight, 0
    return eliminated


@inlined
def _absorb(nodes: Records, leader: int, v: int) -> None:
    first, second = nodes[unsigned(leader)], nodes[unsigned(v)]
    nodes[unsigned(first.last)].follower, first.last = v, second.last
    first.weight, second.weight = first.weight + second.weight, 0


@inlined
def _merge_alike(
    nodes: Records,
    lists: np.ndarray,
    members: np.ndarray,
    buckets: np.ndarray,
    seen: np.ndarray,
    pivot: int,
) -> None:
    """Merge the members of the new clique that have the same list."""
    own = nodes[pivot]
    for j in range(own.start, own.start + own.length):
        member = nodes[unsigned(members[unsigned(j)])]
        if member.weight == 0:
            continue
        v = wide(buckets[unsigned(member.outside)])
        buckets[unsigned(member.outside)] = -1
        while v >= 0 and nodes[unsigned(v)].alike >= 0:
            node, stamp = nodes[unsigned(v)], pivot * len(nodes) + v
            w = wide(node.alike if node.weight > 0 else -1)
            for k in range(node.start, node.start + node.length * (w >= 0)):
                seen[unsigned(lists[unsigned(k)])] = stamp
            while w >= 0:
                other = nodes[unsigned(w)]
                same = other.weight > 0 and other.length == node.length
                for k in range(other.start, other.start + other.length * same):
                    same &= seen[unsigned(lists[unsigned(k)])] == stamp
                if same:
                    _absorb(nodes, v, w)
                w = wide(other.alike)
            v = wide(node.alike)


@inlined
def _requeue(
    nodes: Records, members: np.ndarray, queues: np.ndarray, pivot: int, remaining: int
) -> int:
    """Finish the new clique and its members' degrees. Returns their least score."""
    own, least = nodes[pivot], len(queues) - 1
    end, own.degree = own.start, 0
    for j in range(own.start, own.start + own.length):
        weight = nodes[unsigned(members[unsigned(j)])].weight
        if weight > 0:
            own.degree += weight
            members[unsigned(end)] = members[unsigned(j)]
            end += 1
    own.length = end - own.start
    for j in range(own.start, end):
        v = wide(members[unsigned(j)])
        node = nodes[unsigned(v)]
        node.degree = min(node.degree + own.degree, remaining) - node.weight
        least = min(least, _enqueue(nodes, queues, v, own.degree - node.weight))
    return least


@inlined
def _compact(nodes: Records, members: np.ndarray, pivots: np.ndarray, steps: int) -> int:
    """Close the gaps left by absorbed cliques. The others never outgrow the original graph."""
    used = 0
    for step in range(steps):
        clique = nodes[pivots[step]]
        if clique.degree >= 0:
            for k in range(clique.length):
                members[used + k] = members[clique.start + k]
            clique.start = used
            used += clique.length
    return used
