"""Which first and second derivatives of a constraint's element can be other than zero.

A law of motion is linear in most of its variables. Its zeros are kept out of the factorization, in
which they would cause fill.
"""

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool, Int

from .._kernels import flow, jaxprs
from .._kernels.blocks import UNROLL
from .._kernels.programs import Program
from .._kernels.tracing import holds_tracers
from .group import Formula, Functions
from .incidence import Incidence
from .residuals import is_linear

_LINEAR = jaxprs.SUMS | {"select_n"}


class Nonzeros(NamedTuple):
    """Places in elemental variables. None stands for all of them.

    Attributes:
        slopes: In an element's Jacobian, as a variable and an entry of the function.
        curvatures: In the lower triangle of its Hessian.
    """

    slopes: Int[Array, "2 a"] | None
    curvatures: Int[Array, "2 b"] | None

    @property
    def is_linear(self) -> bool:
        return self.curvatures is not None and not self.curvatures.size


def nonzeros_of(u: Incidence, functions: Functions) -> Nonzeros:
    formula, none = functions.formula, np.zeros((2, 0), np.int32)
    assert formula is not None
    if u.internal > UNROLL or u.elemental > UNROLL**2:
        return Nonzeros(None, none if is_linear(formula.program) else None)  # pyright: ignore[reportArgumentType]
    if formula.program not in _found:
        _found[formula.program] = _internal_masks(formula, functions.params, u.internal)
    slopes, curvatures = _found[formula.program]
    if (transform := u.transform) is not None:
        is_known = not holds_tracers(transform)
        mixes = np.asarray(transform).any(axis=2) if is_known else np.ones(transform.shape[:2])
        mixes = np.kron(mixes, np.eye(u.width))
        slopes, curvatures = mixes.T @ slopes, mixes.T @ curvatures @ mixes
    places: Any = (np.array(np.nonzero(mask), np.int32) for mask in (slopes, np.tril(curvatures)))
    return Nonzeros(*places)


_found: weakref.WeakKeyDictionary[Program, tuple[np.ndarray, ...]] = weakref.WeakKeyDictionary()


def _internal_masks(
    formula: Formula, params: Sequence[Array], r: int
) -> tuple[Bool[np.ndarray, "r p"], Bool[np.ndarray, "r r"]]:
    """Follow through the scalar operations which variables each value depends on."""
    dtype = formula.program.inputs[0][1]
    arguments = [jax.ShapeDtypeStruct((), dtype)] * r, [leaf[0] for leaf in params], formula
    with flow.running(direct=False):
        traced = jax.make_jaxpr(lambda y, row, f: f.outputs(y, row))(*arguments)
    curvatures = np.zeros((r, r), bool)

    def reads(value: Any) -> list[int]:
        return sorted(value) if isinstance(value, frozenset) else []

    def follow(equation: JaxprEqn, inputs: list[Any]) -> list[frozenset[int]]:
        name, each = equation.primitive.name, list(map(reads, inputs))
        every = sorted(set().union(*each))
        if name not in _LINEAR and name not in jaxprs.NUMPY_MOVES:
            is_product = name in ("mul", "dot_general")
            sides = each if is_product else (every, each[1] if name == "div" else every)
            curvatures[np.ix_(*sides)] = True
        is_real = (jnp.issubdtype(jaxprs.shaped(v).dtype, jnp.inexact) for v in equation.outvars)
        return [frozenset(every if real else ()) for real in is_real]

    variables = [frozenset([j] if j < r else []) for j in range(len(traced.in_avals))]
    outputs = jaxprs.walk(traced, variables, follow)
    columns = np.transpose([np.isin(np.arange(r), reads(output)) for output in outputs])
    sizes = [aval.size for aval in traced.out_avals]
    return columns.repeat(sizes, axis=1), curvatures | curvatures.T
