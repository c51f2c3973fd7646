"""From an `Objective` in the user's coordinates to the one in tangent vectors that is solved."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
from jaxtyping import Array

from .._kernels.flow import xp
from .._kernels.pytrees import pytree
from .anchor import Anchor, Span
from .charts import Chart, Retracted, in_tangents
from .constraints import RowGroup
from .dependence import Nonzeros
from .group import LARGEST_BLOCK, Functions, Group
from .incidence import Incidence
from .objective import Objective
from .sparsity import Reads
from .sums import Chain, Composition


@pytree
class Atlas:
    """What each group of f, and then of the constraints, reads. It follows from indices alone.

    Attributes:
        charts: For each group its own, or those of the links under its sums.
    """

    reads: tuple[Reads, ...]
    charts: tuple[tuple[Chart | None, ...], ...]

    @staticmethod
    def of(objective: Objective, spans: Sequence[Span], curved: Sequence[bool]) -> "Atlas":
        n = sum(span.points * span.dimension for span in spans)

        def of_group(group: Group | RowGroup) -> tuple[Reads, tuple[Chart | None, ...]]:
            if not isinstance(group.functions, Composition):
                u, chart = in_tangents(group.incidence, spans, curved)
                return u, (chart,)
            links, charts, chain = [], [], group.functions.chain
            size, sums = chain.size, chain.sums
            for link in chain.links:
                more = [*spans, Span(size, n, sums, 1, 1)], [*curved, False]
                u, chart = in_tangents(link.incidence, *more)
                targets = None if link.targets is None else link.targets + (n - size)
                links.append(dataclasses.replace(link, incidence=u, targets=targets))
                charts.append(chart)
            read = np.unique(np.concatenate([link.incidence.variables.ravel() for link in links]))
            return Chain(tuple(links), cast(Array, read[read < n]), n, sums), tuple(charts)

        return Atlas(*zip(*map(of_group, _all_groups(objective)), strict=True))

    @property
    def incidences(self) -> Iterator[Incidence]:
        for each in self.reads:
            yield Incidence(each.nodes[:, None], None) if isinstance(each, Chain) else each

    def objective(self, plain: Objective, anchor: Anchor) -> Objective:
        def retracted(functions: Functions, chart: Chart | None) -> Functions:
            if chart is None:
                return functions
            return Retracted(**vars(functions), chart=chart, anchor=anchor)

        def of_group(old: Any, reads: Reads, charts: tuple[Chart | None, ...]) -> Any:
            if isinstance(reads, Chain):
                members = tuple(map(retracted, old.functions.members, charts))
                return dataclasses.replace(old.functions, chain=reads, members=members).group
            functions = retracted(old.functions, charts[0])
            if charts[0] and reads.internal > LARGEST_BLOCK:
                functions = dataclasses.replace(functions, products_only=True)
            if isinstance(old, Group):
                return Group(reads, functions)
            nonzeros = Nonzeros(None, None) if charts[0] else old.nonzeros
            return RowGroup(reads, functions, old.rows, nonzeros, old.is_summed)

        def of_span(_: int, span: Span, is_curved: bool) -> list[Array]:
            box = list(map(span.of_coordinates, (plain.lower, plain.upper, plain.movable)))
            if is_curved:
                x = span.of_variables(anchor.x)
                movable = xp.broadcast_to(box[2][:, :1], x.shape)
                box = [xp.where(movable, -xp.inf, x), xp.where(movable, xp.inf, x), movable]
            return [each.ravel() for each in box]

        groups = tuple(map(of_group, _all_groups(plain), self.reads, self.charts))
        sides = zip(*(of_span(*each) for each in anchor.numbered()), strict=True)
        lower, upper, movable = map(xp.concatenate, sides)
        count, rows = len(plain.groups), plain.constraints
        objective = Objective.of(groups[:count], lower, upper, movable, plain.bounded)
        rows = None if rows is None else dataclasses.replace(rows, groups=groups[count:])
        return dataclasses.replace(objective, constraints=rows, anchor=anchor)


def _all_groups(objective: Objective) -> tuple[Group | RowGroup, ...]:
    return *objective.groups, *(
        () if objective.constraints is None else objective.constraints.groups
    )
