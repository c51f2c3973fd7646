"""`logdet`: the log-determinant of a Hessian, and its derivative d log det H = tr(H⁻¹ dH).

That trace needs H⁻¹ only where H has entries, which is what a selected inversion gives.
"""

import dataclasses
import functools
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._iteration.step import State
from .._kernels import flow
from .._kernels.blocks import Scalar, Vector
from .._kernels.flow import xp
from .._kernels.tracing import is_transformed, precision_of_call, with_dtype
from .._solvers.workspace import Pattern, Remote, System, Workspace, kept_for
from .._structure.objective import Objective
from .._structure.partitioned import PartitionedHessian, Source, parts_of
from .._structure.sparsity import Sparsity
from .._system.memory import total_memory
from .definiteness import LARGEST_DENSE, is_definite, rounding_of

_Entries = Float[Array, " entries"]

# The latest direct solve's workspace, and its Hessian with the padding that the workspace expects.
# They go with the result's Hessian, or when the next direct solve starts.
_latest: weakref.WeakKeyDictionary[PartitionedHessian, tuple[PartitionedHessian, Workspace]]
_latest = weakref.WeakKeyDictionary()
# They are not kept if the factor takes more than this share of the memory, which the user may need.
_MOST_KEPT = 0.05
# A solve's factor has rounding errors added to its diagonal. It does not serve if they could change
# an eigenvalue by more than this share.
_MOST_BIAS = 1e-9

_NOT_CONVERGED = (
    "the solve did not converge, so its Hessian is not that at a minimum. Read result.message, or "
    "take the log-determinant of problem.hessian(result.x) if that is what you want."
)
_NOT_DEFINITE = (
    "the Hessian is not positive definite on the free variables, to within rounding. In a mixed "
    "model, check that every latent variable has a prior. `psjax.ldl(hessian).null_space()` gives "
    "the directions in which f is flat."
)
_OF_LAGRANGIAN = (
    "logdet is not available for a result with constraints, since the determinant of the "
    "Lagrangian's Hessian alone does not integrate over the feasible set."
)
_APPROXIMATE = (
    "logdet cannot be differentiated through a quasi-Newton or finite-difference Hessian, which "
    "depends on the path of the run. Use problem.hessian(result.x), or the default Hessian model."
)
_SECOND_ORDER = (
    "logdet has first derivatives only, since a second one needs all of the inverse. For a "
    "Hessian, take differences of its gradient."
)


def logdet(hessian: PartitionedHessian) -> Any:
    """log det H on the free variables, which are those that are neither fixed nor on a bound.

    It works inside `jit` and `vmap`, and has first derivatives with respect to a problem's data.

    Args:
        hessian: A positive definite `result.hessian` or `problem.hessian(x)`.

    Raises:
        numpy.linalg.LinAlgError: If it is not positive definite.
        ValueError: If it is that of a solve that did not converge. Inside a transformation, both
            of these give NaN instead.
    """
    if not isinstance(hessian, PartitionedHessian):
        raise TypeError(
            f"logdet takes result.hessian or problem.hessian(x), not {type(hessian).__name__}. "
            "For a SciPy matrix, use psjax.ldl(matrix).slogdet()."
        )
    kept = None if is_transformed(hessian) else _latest.get(hessian)
    padded, workspace = kept or (hessian, None)
    whole, source = parts_of(padded)
    if source.has_constraints:
        raise TypeError(_OF_LAGRANGIAN)
    if np.ndim(source.free) > 1:
        raise ValueError("the Hessian is that of a batch. Use jax.vmap(psjax.logdet).")
    like = np.zeros((), dtype := whole.matrices[0].dtype)
    with precision_of_call(like, hessian) as precision:
        whole = with_dtype(whole, precision)
        pattern = Pattern(whole.sparsity(), source.movable)
        matrix = _Matrix(source.free, whole.diagonal(), rounding_of(dtype))
        if flow.is_direct():
            workspace, own = workspace or _workspace_for(pattern), parts_of(hessian)[0].sparsity()
            return _directly(workspace, whole.entries(), matrix, source, own)
        trust = source.trust if source.is_differentiable else _constant(source.trust)
        matrix = jax.lax.stop_gradient(matrix)
        return _traced(whole.entries(), Remote(pattern), matrix) * xp.asarray(trust, precision)


def keep_factor(
    hessian: PartitionedHessian, padded: Objective, state: State, workspace: Workspace
) -> None:
    """So that `logdet` of a direct solve's Hessian can use that solve's analysis and factor."""
    if workspace.latest is not None and workspace.analysis.memory <= _MOST_KEPT * total_memory():
        source, free = parts_of(hessian)[1], padded.free(state.point.x)
        source = dataclasses.replace(source, movable=padded.movable, free=free)
        _latest[hessian] = PartitionedHessian(padded.hessian(state.matrices), source), workspace


def drop_factor() -> None:
    _latest.clear()


class _Matrix(NamedTuple):
    """What is needed of H besides its entries. `rounding` is that of their precision."""

    free: Array
    diagonal: Vector
    rounding: Any


def _workspace_for(pattern: Pattern) -> Workspace:
    pattern = jax.device_get(pattern)
    is_small = len(pattern.movable) <= LARGEST_DENSE
    return Workspace(pattern, dense=True) if is_small else kept_for(pattern)


def _directly(
    workspace: Workspace, entries: _Entries, matrix: _Matrix, source: Source, unpadded: Sparsity
) -> Any:
    if np.isnan(source.trust):
        raise ValueError(_NOT_CONVERGED)
    with workspace.lock:
        value, _ = _on_host(False, workspace, entries, jax.device_get(matrix), unpadded)
    if np.isnan(value):
        raise np.linalg.LinAlgError(_NOT_DEFINITE)
    return value


def _on_host(
    with_slopes: bool,
    workspace: Workspace,
    entries: _Entries,
    matrix: _Matrix,
    unpadded: Sparsity | None = None,
) -> tuple[np.float64, Any]:
    """The value, and if asked its derivative with respect to each entry. Both may be NaN."""
    system, factor = System(entries, matrix.free, xp.zeros_like(matrix.diagonal)), None
    if np.isfinite(diagonal := np.where(matrix.free, matrix.diagonal, 0)).all():
        factor = workspace.factor_to_rounding(system, matrix.diagonal)
    # Each term that is added to an entry may round it once more, and equal ones all the same way.
    terms = jax.device_get(unpadded or workspace.pattern.sparsity).terms()
    terms = np.pad(terms, (0, len(diagonal) - len(terms)))
    errors = (matrix.rounding + np.finfo(float).eps * terms) * diagonal
    if factor is not None and not is_definite(factor, errors / _MOST_BIAS):
        factor = workspace.factor(system, pivoting=False)
        factor = factor if factor is not None and is_definite(factor, errors) else None
    if factor is None:
        return np.float64(np.nan), np.full(len(entries), np.nan) if with_slopes else None
    return np.float64(factor.slogdet()[1]), workspace.slopes_of_logdet() if with_slopes else None


def _called(with_slopes: bool, entries: _Entries, remote: Remote, matrix: _Matrix) -> tuple:
    like = jnp.zeros((), entries.dtype), entries if with_slopes else None
    return remote.call(functools.partial(_on_host, with_slopes), like, entries, matrix)


@jax.custom_jvp
def _traced(entries: _Entries, remote: Remote, matrix: _Matrix) -> Scalar:
    return _called(False, entries, remote, matrix)[0]


@_traced.defjvp
def _traced_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    value, slopes = _with_slopes(*primals)
    return value, jnp.vdot(slopes, tangents[0])


def _refusing(message: str, function: Any) -> Any:
    """The function, with an error in the place of its derivative."""

    def refuse(*_: tuple) -> Any:
        raise TypeError(message)

    guarded = jax.custom_jvp(function)
    guarded.defjvp(refuse)
    return guarded


_with_slopes = _refusing(_SECOND_ORDER, lambda *arguments: _called(True, *arguments))
_constant = _refusing(_APPROXIMATE, lambda trust: trust)
