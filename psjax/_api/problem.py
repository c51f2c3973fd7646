"""A partially separable function with its bounds."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from .._detection import FoundGroup, detect
from .._kernels import flow, store
from .._kernels.blocks import Matrices, Scalar, Vector
from .._kernels.flow import xp
from .._kernels.pytrees import replaced
from .._kernels.tracing import (
    DOUBLE,
    for_user,
    holds_tracers,
    is_transformed,
    precision_of_call,
    real_array,
    to_host,
    with_dtype,
)
from .._structure.hessian import Dimensions, Hessian, PartitionedHessian
from .._structure.objective import Objective, sum_elements
from .._system.memory import require_memory
from . import inputs
from .functions import checked_trace, scalar
from .groups import ElementGroup, bound_to, found_group, incidence_of, sharded_group, solver_group

T = TypeVar("T")


class Problem(eqx.Module):
    """Minimize f(x) = Σ fᵢ(Uᵢx) subject to lower ≤ x ≤ upper.

    Args:
        groups: The `ElementGroup`s whose elements add up to f.
        shape: n, or (N, d) for N nodes of d variables each.
        lower, upper: Anything that broadcasts to `shape`. `None`, also as an entry of a list, is
            no bound. Equal bounds fix a variable.
        fixed: A boolean mask that broadcasts to `shape`. Those variables stay at their start.

    Each element function is traced here. A global or an outside array that it reads keeps, for this
    problem, the value that it has now.
    """

    groups: tuple[ElementGroup, ...]
    shape: tuple[int, ...] = eqx.field(static=True)
    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]
    fixed: Bool[Array, "*shape"] | None
    _bounded: bool = eqx.field(static=True)

    def __init__(
        self,
        groups: Iterable[ElementGroup],
        shape: Any,
        lower: Any = None,
        upper: Any = None,
        *,
        fixed: Any = None,
    ) -> None:
        groups = (groups,) if isinstance(groups, ElementGroup) else groups
        groups = tuple(groups) if isinstance(groups, Iterable) else ()
        if not groups or not all(isinstance(group, ElementGroup) for group in groups):
            raise TypeError(
                "groups must be a list of one or more ElementGroup objects. "
                "For a plain function, use Problem.from_function(f, x0)."
            )
        self.shape = inputs.checked_shape(shape)
        require_memory(2 * 8 * math.prod(self.shape), "the bounds", "Use fewer variables.")
        self.lower, self.upper = inputs.checked_bounds(lower, upper, self.shape)
        self.fixed = inputs.checked_mask(fixed, self.shape)
        self._bounded = lower is not None or upper is not None
        self.groups = tuple(
            bound_to(group, self.shape, _group_label(groups, i)) for i, group in enumerate(groups)
        )

    @staticmethod
    def from_function(
        f: Callable[[Any], Any], x0: Any, lower: Any = None, upper: Any = None, *, fixed: Any = None
    ) -> "Problem":
        """Find the elements of a plain JAX function of one array, which has the shape of `x0`.

        The elements are checked against `f` at a few points of the box. Terms that cannot be split
        stay whole, with a `StructureWarning`. The groups index `x.ravel()`.
        """
        return _from_function(f, x0, lower, upper, fixed)

    def shard(self, mesh: Mesh) -> "Problem":
        """This problem with its elements divided among the devices of a mesh, for CG solvers."""
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
        with jax.enable_x64(True):
            return replaced(self, groups=tuple(sharded_group(g, mesh) for g in self.groups))

    @property
    def size(self) -> int:
        """The number of variables."""
        return math.prod(self.shape)

    def value(self, x: Any) -> Any:
        """f(x)."""
        return self._evaluate(_value, x)

    def value_and_grad(self, x: Any) -> tuple[Any, Any]:
        """f(x) and its gradient, in the shape of the variables."""
        value, gradient = self._evaluate(_value_and_grad, x)
        return value, gradient[: self.size].reshape(self.shape)

    def hessian(self, x: Any) -> PartitionedHessian:
        """The exact Hessian at x."""
        return hessian_of(self, self._evaluate(_element_hessians, x))

    def projected_gradient(self, x: Any) -> Any:
        """‖P[x − ∇f(x)] − x‖₂, which is zero at a solution."""
        return self._evaluate(_projected_gradient, x)

    def __repr__(self) -> str:
        count = sum(map(len, self.groups))
        lines = [f"Problem: {self.size:,} variables, {count:,} elements"]
        if not holds_tracers((self.lower, self.upper, self.fixed)):
            fixed = (self.lower == self.upper) | (False if self.fixed is None else self.fixed)
            bounded = (np.isfinite(self.lower) | np.isfinite(self.upper)) & ~fixed
            lines[0] += f", {bounded.sum():,} bounded, {fixed.sum():,} fixed"
        names = [g.name if g.name.isprintable() else repr(g.name) for g in self.groups]
        width = max(len("group"), *map(len, names))
        lines.append(f"  {'group':<{width}}   elements  variables  internal")
        for name, u in zip(names, map(incidence_of, self.groups), strict=True):
            lines.append(f"  {name:<{width}} {u.count:>10,} {u.elemental:>10,} {u.internal:>9,}")
        return "\n".join(lines)

    def _evaluate(self, function: Callable[[Objective, Vector], T], x: Any) -> T:
        """A direct call on a CPU has the padding of a direct run, and so shares its kernels."""
        x = inputs.checked_point(x, self.shape, "x")
        with precision_of_call(x, self) as precision:
            objective = objective_of(self, precision, x)
            if not flow.is_direct():
                return function(*with_dtype((objective, x), precision))
            if store.keeps_to_devices(objective.is_sharded):
                with flow.running(direct=False):
                    result = store.on_devices(function, *with_dtype((objective, x), precision))
            else:
                objective = objective.padded()
                result = function(*with_dtype((objective, objective.pad(x)), precision))
            return jax.tree.map(for_user, result)


def _value(objective: Objective, x: Vector) -> Scalar:
    return sum_elements(objective.values(x))


def _value_and_grad(objective: Objective, x: Vector) -> tuple[Scalar, Vector]:
    point = objective.evaluate(x)
    return point.fun, point.gradient


def _element_hessians(objective: Objective, x: Vector) -> tuple[Matrices, ...]:
    objective.require_memory_for_matrices(copies=1)
    return objective.element_hessians(x)


def _projected_gradient(objective: Objective, x: Vector) -> Scalar:
    return objective.projected_gradient(objective.evaluate(x))


def objective_of(problem: Problem, precision: np.dtype, x: Vector | np.ndarray) -> Objective:
    """The problem as the solver sees it, with its fixed variables held at their values in x."""
    labels = (_group_label(problem.groups, i) for i in range(len(problem.groups)))
    with flow.running(direct=False):  # The user's functions may be traced again.
        groups = tuple(
            solver_group(*each, precision) for each in zip(problem.groups, labels, strict=True)
        )
    lower, upper = box_of(problem, x)
    movable = (problem.lower < problem.upper).ravel()
    movable = movable if problem.fixed is None else movable & ~problem.fixed.ravel()
    if flow.is_direct():
        lower, upper = xp.asarray(lower, float), xp.asarray(upper, float)
        movable = xp.asarray(movable)
    sizes = Dimensions.of(problem.size, [group.incidence for group in groups])
    return Objective(groups, lower, upper, movable, problem._bounded, sizes)


def box_of(problem: Problem, x: Vector | np.ndarray) -> tuple[Vector, Vector]:
    """The flat bounds, equal for a fixed variable. They cross if it lies outside its own."""
    lower, upper = problem.lower.ravel(), problem.upper.ravel()
    if problem.fixed is None:
        return lower, upper
    fixed = problem.fixed.ravel()
    where: Any = jnp.where if holds_tracers((x, lower, upper, fixed)) else np.where
    return where(fixed & (x >= lower), x, lower), where(fixed & (x <= upper), x, upper)


def hessian_of(problem: Problem, matrices: Sequence[Matrices]) -> PartitionedHessian:
    """From the solver's matrices, which after a direct call are padded and not on the host."""
    incidences = tuple(map(incidence_of, problem.groups))
    if not holds_tracers(matrices):
        pairs = zip(incidences, jax.tree.map(to_host, tuple(matrices)), strict=True)
        matrices = [h[..., : u.count] if eqx.is_array(h) else h for u, h in pairs]
    return PartitionedHessian(Hessian(tuple(matrices), incidences, problem.size))


def element_label(problem: Problem, group: int, element: int, x: np.ndarray) -> str:
    """An element for a message, with its variables and their values."""
    incidence = incidence_of(problem.groups[group])
    nodes, x = to_host(incidence.nodes)[:, element], x[: problem.size].reshape(-1, incidence.width)
    show = {"threshold": 12, "separator": ", ", "max_line_width": 10**6, "precision": 6}
    values = np.array2string(x[nodes] if incidence.width > 1 else x[nodes, 0], **show)
    where = f"x[{np.array2string(nodes, **show)}] = {values}".replace("\n", "")
    return f"{_group_label(problem.groups, group)}, element {element}, where {where}"


def _group_label(groups: Sequence[ElementGroup], number: int) -> str:
    """A group's name for a message, with its position if the name alone is ambiguous."""
    name = groups[number].name
    shared = sum(group.name == name for group in groups) > 1
    return f"group {number} ({name!r})" if shared else f"group {name!r}"


def _from_function(f: Callable[[Any], Any], x0: Any, lower: Any, upper: Any, fixed: Any) -> Problem:
    if not callable(f):
        raise TypeError(f"f must be a function, not {f!r}")
    if is_transformed(x0, lower, upper, fixed):
        raise TypeError(_NOT_INSIDE)
    start = real_array(x0, "x0")
    if not start.size or not np.isfinite(start).all():
        raise ValueError("x0 must have at least one entry, and no NaN or infinity")
    box = inputs.checked_bounds(lower, upper, start.shape)
    mask, bounded = inputs.checked_mask(fixed, start.shape), lower is not None or upper is not None

    def problem_of(found: list[FoundGroup]) -> Problem:
        flat = Problem(map(found_group, found), start.size)
        return replaced(
            flat, shape=start.shape, lower=box[0], upper=box[1], fixed=mask, _bounded=bounded
        )

    with jax.enable_x64(True):
        traced = checked_trace(
            lambda x: scalar(f(x)), "f", "x", jax.ShapeDtypeStruct(start.shape, DOUBLE)
        )
        if is_transformed(traced.consts):
            raise TypeError(_NOT_INSIDE)
        return detect(
            f,
            traced,
            start,
            problem_of,
            lambda problem: objective_of(problem, DOUBLE, start.ravel()),
        )


_NOT_INSIDE = (
    "Problem.from_function needs the values of x0, of the bounds and of what f closes over, so it "
    "cannot run inside jit, vmap or grad. Call it outside, or write ElementGroups with params."
)
