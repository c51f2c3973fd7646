"""Finding the elements of a constraint's function, each with the row to which it is added."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels import flow
from .._kernels.snapshots import Snapshot
from .._structure.group import LARGEST_BLOCK
from .._structure.objective import Objective
from .check import check
from .detect import QUIET, StructureWarning, graph_of, named_apart, worthwhile
from .formula import FEW, Reading, Unread, read_terms
from .graph import Expression, NoGain, Slots, TooComplex, Unsplittable
from .groups import FoundGroup, linear_elements, make_groups
from .remainder import Function
from .sums import reads_sums, separated
from .terms import Terms


class FoundRows(NamedTuple):
    """c = offsets + the elements, whose `targets` are places in the flattened c."""

    groups: list[FoundGroup]
    offsets: Float[np.ndarray, "*shape"]


@flow.usual_jax()
def detect_rows(
    function: Function, n: int, against: tuple[np.ndarray, Callable[[FoundRows], Objective]] | None
) -> FoundRows:
    """The elements if they agree with the function, or else one element with all the rows.

    `against` has the start, and what makes an objective of the findings for the check. Without it
    nothing is split.
    """
    shape = jax.eval_shape(function, jax.ShapeDtypeStruct((n,), jnp.result_type(float))).shape
    zeros = np.zeros(shape or (1,))
    whole = FoundRows([_whole(function, np.arange(zeros.size), np.arange(n), np.zeros(n))], zeros)
    if against is None or n <= FEW:
        return whole
    start, objective_of = against
    try:
        found, reasons = _find_rows(function, start)
        found = found._replace(offsets=found.offsets.reshape(zeros.shape))
        _check(functools.partial(objective_of, found), function, found.offsets.ravel(), start)
    except Unsplittable as reason:
        found, reasons = whole, [reason]
    causes = list(dict.fromkeys(str(each) for each in reasons if not isinstance(each, NoGain)))
    if causes and (size := found.groups[-1].indices.size) > QUIET:
        count = np.asarray(found.groups[-1].targets).size
        text = (
            f"{count:,} rows of a constraint stay whole because of "
            f"{'; '.join(causes[:3])}. They read {size:,} variables and have a dense Jacobian."
        )
        warnings.warn(text, StructureWarning, stacklevel=7)
    return found


def linear_rows(rows: Slots, columns: Slots, values: np.ndarray, offsets: np.ndarray) -> FoundRows:
    """From the entries of a matrix. One without any gets a zero."""
    if not len(rows):
        rows, columns, values = np.zeros(1, int), np.zeros(1, int), np.zeros(1)
    return FoundRows([linear_elements(columns, values, 0.0)._replace(targets=rows)], offsets)


def _find_rows(function: Function, start: np.ndarray) -> tuple[FoundRows, list[Unsplittable]]:
    """A row with any term that cannot be an element stays whole. Those rows come last."""
    _, graph, top = graph_of(function.traced)
    terms = Terms(top, np.ones(len(top)), np.arange(len(top)))
    nonlinear, linear, offsets = separated(graph, terms, len(top), np.inf)
    readings, unread = worthwhile(_read(graph, nonlinear))
    if (is_maximum := linear.slots >= graph.size).any():
        unread.append(Unread(linear.take(is_maximum), TooComplex("a maximum of many terms")))
    is_whole = np.zeros(len(top), bool)
    for each in unread:
        is_whole[each.terms.owners] = True
    if unread and readings:
        kept = Terms.joined([each.terms for each in readings])
        readings = [
            r for r in _read(graph, kept.take(~is_whole[kept.owners])) if isinstance(r, Reading)
        ]
    groups = [group for reading in readings for group in make_groups(reading)]
    linear, offsets = linear.take(~is_whole[linear.owners]), offsets * ~is_whole
    if len(linear.slots) or not (groups or unread):
        assert linear.owners is not None
        groups += linear_rows(linear.owners, linear.slots, linear.weights, offsets).groups
    if unread:
        rows = np.flatnonzero(is_whole)
        groups.append(_whole(function, rows, graph.variables_under(top[rows]), start))
    return FoundRows(named_apart(groups), offsets), [each.reason for each in unread]


def _read(graph: Expression, terms: Terms) -> list[Reading | Unread]:
    """With any long sums written out."""
    found = list(read_terms(graph, terms, np.inf))
    return [
        Unread(each.terms, TooComplex("a function of a long sum"))
        if isinstance(each, Reading) and reads_sums(each, graph)
        else each
        for each in found
    ]


@dataclasses.dataclass(eq=False)
class _SomeRows:
    """Of the function, which depend on these variables alone. The others stay at their start."""

    function: Function
    rows: np.ndarray
    variables: Slots
    start: np.ndarray

    def __call__(self, y: Float[Array, " k"]) -> Array:
        if len(self.variables) < len(self.start):
            y = jnp.asarray(self.start, y.dtype).at[self.variables].set(y)
        values = jnp.ravel(self.function(y))
        return values[self.rows] if len(self.rows) < len(values) else values


def _whole(function: Function, rows: np.ndarray, variables: Slots, start: np.ndarray) -> FoundGroup:
    fn, is_large = _SomeRows(function, rows, variables, start), len(variables) > LARGEST_BLOCK
    return FoundGroup(fn, variables[None], products_only=is_large, targets=rows)


def _check(
    objective: Callable[[], Objective], function: Function, offsets: np.ndarray, start: np.ndarray
) -> None:
    """A random combination of the rows stands for all of them."""
    weights = np.random.default_rng(0).uniform(1, 2, len(offsets))
    combined = jax.make_jaxpr(lambda x: weights @ (jnp.ravel(function(x)) - offsets))(start)
    with flow.running(direct=True):
        check(objective().lagrangian(cast(Array, weights)), Snapshot(combined).traced, start)
