"""Estimates of the rounding errors at a point, which the line search and the stopping test use.

Rounding x changes an element's gradient by about ε|H||U||x|, and its value in proportion.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels import blocks
from ..._kernels.blocks import Scalars, Vectors
from ..._structure.hessian import Hessian
from ..._structure.objective import Point

# An element's value is trusted to this many rounding errors of its largest term.
NOISE = 16
# A quantity is measurable once it is this many times its rounding error.
MEASURABLE = 1e3


class RoundingErrors(NamedTuple):
    """For each element of a group."""

    value: Scalars
    gradient: Vectors  # in units of ε
    variables: Vectors  # likewise


def estimate(hessian: Hessian, point: Point) -> tuple[RoundingErrors, ...]:
    eps, errors = NOISE * np.finfo(point.x.dtype).eps, []
    groups = zip(hessian.groups(), point.values, point.gradients, point.variables, strict=True)
    for (incidence, matrices), f, g, y in groups:
        size = abs(y) if incidence.transform is None else incidence.magnitudes(abs(point.x))
        if loops := blocks.loops_for(g, matrices):
            of_values, terms = loops.rounding_errors(eps, f, g, matrices, size)
        else:
            terms = abs(g) + abs(blocks.diagonal(matrices)) * size
            of_values = eps * (abs(f) + blocks.dot(terms, size))
        errors.append(RoundingErrors(of_values, terms, size))
    return tuple(errors)
