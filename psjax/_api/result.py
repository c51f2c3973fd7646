"""What `minimize` returns."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool

from .._iteration.status import CONVERGED, Status
from .._iteration.step import State
from .._kernels.pytrees import pytree, static
from .._kernels.tracing import holds_tracers
from .._structure.partitioned import PartitionedHessian
from .variables import Variables

if TYPE_CHECKING:
    from .inverse import InverseHessian

# A NumPy array or a Python number after a direct call, and a JAX array inside a transformation.
Field = Any

_MESSAGES = {
    Status.CONVERGED: "Converged: the point passes the stopping test.",
    Status.ITERATION_LIMIT: (
        "Stopped at the iteration limit. Raise max_iterations, or pass this result as x0 to go on."
    ),
    Status.TIME_LIMIT: "Stopped at the time limit. Raise it, or pass this result as x0 to go on.",
    Status.CALLBACK: "Stopped by the callback.",
    Status.INTERRUPTED: "Interrupted by Ctrl-C. Pass this result as x0 to go on.",
    Status.STALLED: (
        "Stalled: no step lowers f. The function may be nonsmooth or "
        "undefined nearby, or its changes lost in rounding, as with nearly dependent parameters."
    ),
    Status.ROUNDING: (
        "Rounding errors hide the solution. If you gave a gtol, leave it out or raise it. If not, "
        "the parameters are nearly dependent: centre the data, or fit fewer parameters."
    ),
    Status.UNBOUNDED: (
        "The objective is unbounded below, or keeps falling as x grows without limit. "
        "Check the signs, or add bounds."
    ),
    Status.INVALID_START: (
        "The value or the gradient is NaN or infinite at the start, or the bounds are empty."
    ),
    Status.INFEASIBLE: (
        "Infeasible: no nearby point violates the constraints less. They may contradict each "
        "other or the bounds. If they are not linear, another start may help."
    ),
}


class _Record(eqx.Module):
    """Fields can be read as items too, as in SciPy's results."""

    def __getitem__(self, name: str) -> Any:
        if name not in self.keys():
            raise KeyError(name)
        return getattr(self, name)

    def __contains__(self, name: str) -> bool:
        return name in self.keys()

    def keys(self) -> list[str]:
        return [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]


class Stats(_Record):
    """The work of a run. The last three fields are filled in by direct calls only."""

    cg_iterations: Field
    factorizations: Field
    positive_definite: Field
    negative_curvature: Field
    singular: Field
    fill_ratio: Field = None
    seconds: dict[str, float] | None = None
    solver: str = eqx.field(static=True, default="")


@pytree
class Curvature:
    """The Hessian at a result, and which variables are free there."""

    hessian: PartitionedHessian
    free: Bool[Array, " n"]
    variables: Variables = static()
    single: tuple[int, ...] = static(default=())  # the variables that are one point of a manifold

    @functools.cached_property
    def inverse(self) -> "InverseHessian":
        from .inverse import InverseHessian  # SciPy takes a while to load.

        return InverseHessian(self.hessian, np.asarray(self.free), self.variables, self.single)


class Result(_Record):
    """The last accepted point of a run, and how the run went.

    It is a pytree. Inside a JAX transformation its fields are JAX arrays and it has no history.

    Attributes:
        x, fun, jac: The point, f there, and the gradient of f.
        projected_gradient: The 2-norm of the gradient's projection onto the bounds. With
            constraints, the gradient is that of the Lagrangian.
        success, status: Whether the run converged, and the `Status` that says why it ended.
        nit, nfev, njev: The numbers of iterations, of values of f and of gradients.
        stats: The solver's work, and the time that the run took.
        hessian: The `PartitionedHessian` at x, exact or approximate.
        history: A record array with a row for each iteration. It prints as a table.
        aux: What else a plain function with `has_aux` returns at x.
        multipliers: An array for each constraint, signed so that ∇f + Σ λⱼ∇cⱼ vanishes.
        constraint_violation: The most by which any row is outside its limits.
    """

    x: Field
    fun: Field
    jac: Field
    projected_gradient: Field
    success: Field
    status: Field
    nit: Field
    nfev: Field
    njev: Field
    stats: Stats
    hessian: PartitionedHessian | None = None
    history: Any = None
    _remark: str = eqx.field(static=True, default="")
    _curvature: Curvature | None = None
    aux: Any = None
    multipliers: tuple[Field, ...] = ()
    constraint_violation: Field = 0.0

    @property
    def hess_inv(self) -> "InverseHessian":
        """The inverse of the Hessian on the free variables, as a SciPy `LinearOperator`.

        It is n × n, with zeros for the variables that are fixed or on a bound, and has
        `.diagonal()` and `.blocks()`. For a negative log-likelihood it is the covariance.
        """
        if self.multipliers:
            raise TypeError(
                "hess_inv is not available for a problem with constraints, since the inverse of "
                "the Lagrangian's Hessian alone is not the covariance. Differentiate the solution "
                "with jax.jacobian to see how it follows the data."
            )
        if self._curvature is None or holds_tracers(self._curvature) or np.ndim(self.status):
            raise TypeError(
                "hess_inv needs one finished result. Read it outside jit, vmap or grad, and take "
                "member i of a batch with jax.tree.map(lambda leaf: leaf[i], result)."
            )
        return self._curvature.inverse

    @property
    def message(self) -> Any:
        """What `status` means and what to try next: a sentence, or an array of them for a batch."""
        if holds_tracers(self.status):
            raise TypeError(
                "a traced result has no message yet; read it outside the transformation"
            )
        sentences = np.array([_MESSAGES[status] + self._remark for status in Status], dtype=object)
        return sentences[np.asarray(self.status)]

    def keys(self) -> list[str]:
        is_single = not holds_tracers(self.status) and not np.ndim(self.status)
        absent = {"aux"} if self.aux is None else set()
        absent |= {"hess_inv"} if self.multipliers or not is_single else set()
        absent |= set() if self.multipliers else {"multipliers", "constraint_violation"}
        return [name for name in (*super().keys(), "message", "hess_inv") if name not in absent]

    def __repr__(self) -> str:
        names = ["success", "status", "fun", "projected_gradient", "x", "nit", "nfev", "njev"]
        names[3:3] = ["constraint_violation"] * bool(self.multipliers)
        width = max(map(len, names))
        names = names if holds_tracers(self.status) else ["message", *names]
        with np.printoptions(threshold=8, edgeitems=3):
            lines = [
                f"{name:>{width}}: {self[name]}".replace("\n", "\n" + (width + 2) * " ")
                for name in names
            ]
        return "\n".join(
            lines + [f"{'solver':>{width}}: {self.stats.solver}"] * bool(self.stats.solver)
        )


def result_of(state: State, remark: str = "") -> Result:
    """What every run has to tell, in flat vectors. `remark` is added to its message."""
    point, counts = state.point, state.counts
    return Result(
        x=point.position,
        fun=point.fun,
        jac=point.jac,
        projected_gradient=state.latest.projected_gradient,
        success=state.status == CONVERGED,
        status=state.status,
        nit=state.latest.nit,
        nfev=counts.evaluations,
        njev=counts.gradients,
        stats=Stats(*counts[2:]),
        _remark=remark,
        constraint_violation=0.0 if state.duals is None else state.latest.constraint_violation,
    )
