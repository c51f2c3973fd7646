"""A partially separable function with its bounds."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._detection import FoundGroup, FoundSums, detect, whole_group
from .._kernels import flow, store
from .._kernels.blocks import Matrices, Scalar, Vector
from .._kernels.flow import xp
from .._kernels.pytrees import replaced
from .._kernels.tracing import (
    DOUBLE,
    config,
    for_user,
    holds_tracers,
    is_transformed,
    own_settings,
    precision_of_call,
    real_array,
    to_host,
    with_dtype,
)
from .._structure.hessian import Hessian
from .._structure.objective import Objective, sum_elements
from .._structure.operators import cropped
from .._structure.partitioned import PartitionedHessian, Source
from .._system.memory import require_memory
from . import inputs
from .constraints import (
    ConstraintGroup,
    as_tuple,
    bound_constraint,
    data_of_constraint,
    element_name,
    members_of,
    sharded_constraint,
    solver_constraints,
    split_rows,
    summary_of,
)
from .groups import (
    ElementGroup,
    bound_to,
    data_of,
    found_group,
    incidence_of,
    sharded_group,
    solver_group,
    table_rows,
)
from .manifolds import Limits, Manifolds
from .plain import PlainFunction
from .scipy_constraints import from_matrix, from_scipy
from .variables import Names, Variables

# A message shows this many of an element's variables.
_MOST_SHOWN = 12

T = TypeVar("T")


def _zero(y: Vector) -> Scalar:
    return 0 * y[0]


_NOTHING = ElementGroup(_zero, [[0]], name="zero")


class Problem(eqx.Module):
    """Minimize f(x) = Σ fᵢ(Uᵢx) subject to lower ≤ x ≤ upper.

    Args:
        groups: The `ElementGroup`s whose elements add up to f.
        shape: n, or (N, d) for N nodes of d variables each, or a dict from names to shapes.
        lower, upper: Anything that broadcasts to `shape`. `None`, also as an entry of a list, is
            no bound, and so is a name that a dict leaves out. Equal bounds fix a variable.
        fixed: A boolean mask that broadcasts in the same way. Those variables stay at their start.
        constraints: `ConstraintGroup`s, and SciPy's `LinearConstraint`s, whose matrices read
            `problem.ravel(x)`. With any, `groups` may be empty, to find a feasible point.
        manifold: A `Manifold` in which each row of the variables lies, or a dict of them by name.
            A name that is left out is an ordinary array.

    Each element function is traced here. A global or an outside array that it reads keeps, for this
    problem, the value that it has now.
    """

    groups: tuple[ElementGroup, ...]
    lower: PyTree
    upper: PyTree
    fixed: PyTree
    constraints: tuple[ConstraintGroup, ...]
    _variables: Variables = eqx.field(static=True)
    _bounded: bool = eqx.field(static=True)
    _is_detected: bool = eqx.field(static=True)
    _with_aux: PlainFunction | None = eqx.field(static=True)
    _maximizes: bool = eqx.field(static=True, default=False)  # −f, in its model file
    _manifolds: Manifolds | None = None

    def __init__(
        self,
        groups: Iterable[ElementGroup],
        shape: Any,
        lower: Any = None,
        upper: Any = None,
        *,
        fixed: Any = None,
        constraints: Iterable[Any] = (),
        manifold: Any = None,
    ) -> None:
        constraints = as_tuple(constraints)
        groups = (groups,) if isinstance(groups, ElementGroup) else groups
        groups = tuple(groups) if isinstance(groups, Iterable) else ()
        if any(isinstance(group, ConstraintGroup) for group in groups):
            raise TypeError("a ConstraintGroup is no part of f; pass it in constraints=[...]")
        if not (groups or constraints) or not all(isinstance(g, ElementGroup) for g in groups):
            raise TypeError(
                "groups must be a list of one or more ElementGroup objects. "
                "For a plain function, use Problem.from_function(f, x0)."
            )
        self._variables = variables = Variables.declared(shape)
        require_memory(2 * 8 * variables.size, "the bounds", "Use fewer variables.")
        self.lower, self.upper = inputs.checked_bounds(lower, upper, variables)
        self.fixed = inputs.checked_mask(fixed, variables)
        self._bounded = bool(jax.tree.leaves((lower, upper)))
        self._is_detected, self._with_aux, self._maximizes = False, None, False
        self.groups = tuple(
            bound_to(group, variables, _group_label(groups, i)) for i, group in enumerate(groups)
        ) or (bound_to(_NOTHING, Variables.declared(variables.size), "f"),)
        constraints = [
            each if isinstance(each, ConstraintGroup) else from_matrix(each, i, variables.size)
            for i, each in enumerate(constraints)
        ]
        self.constraints = tuple(
            bound_constraint(each, variables, _group_label(constraints, i, "constraint"))
            for i, each in enumerate(constraints)
        )
        self._manifolds = None
        self._manifolds = _checked_manifolds(self, manifold)

    @staticmethod
    def from_function(
        f: Callable[..., Any],
        x0: PyTree,
        lower: Any = None,
        upper: Any = None,
        *,
        args: tuple = (),
        has_aux: bool = False,
        fixed: Any = None,
        constraints: Any = (),
        manifold: Any = None,
    ) -> "Problem":
        """Find the elements of a plain JAX function, which is called as `f(x, *args)`.

        Args:
            x0: An array, or any pytree such as a dict or an Equinox module. Results have its
                structure. Its real numbers are the variables, and so are the integers of its dicts,
                lists and tuples. Its other leaves are constants.
            lower, upper, fixed, manifold: As for a `Problem`. A single number stands for a branch.
            has_aux: Whether `f` returns a pair, of its value and anything else. The second member
                at the solution becomes `result.aux`.
            constraints: One or a list of SciPy's `LinearConstraint`, `NonlinearConstraint` and
                dicts, whose functions are JAX functions of x, or of `ConstraintGroup`s. A matrix or
                a group reads `problem.ravel(x)`.

        The elements are checked against `f` at a few points of the box. Terms that cannot be split
        stay whole, with a `StructureWarning`. The groups index the vector `problem.ravel(x)`.
        """
        problem = _from_function(f, x0, (lower, upper), fixed, args, has_aux)
        problem = _with_plain_constraints(problem, x0, constraints)
        return replaced(problem, _manifolds=_checked_manifolds(problem, manifold))

    def shard(self, mesh: Mesh) -> "Problem":
        """This problem with its elements divided among the devices of a mesh, for CG solvers."""
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
        if self._manifolds is not None:
            raise ValueError("a problem with a manifold cannot be sharded")
        with own_settings():
            groups = tuple(sharded_group(group, mesh) for group in self.groups)
            constraints = tuple(sharded_constraint(each, mesh) for each in self.constraints)
        return replaced(self, groups=groups, constraints=constraints)

    @property
    def size(self) -> int:
        """The number of variables."""
        return self._variables.size

    @property
    def shape(self) -> PyTree:
        """The shape of the variables, or of each array of them."""
        return self._variables.structure.unflatten(self._variables.shapes)

    @property
    def manifold(self) -> PyTree:
        """That of the variables, or of each array of them. It is None for an ordinary one."""
        found = self._manifolds
        return (
            None if found is None else self._variables.structure.unflatten(found.by_leaf.unpack())
        )

    def ravel(self, x: PyTree) -> Any:
        """The variables as one vector, in the order of the Hessian's rows.

        With manifolds that holds for tangent vectors such as `result.jac`, which it takes too.
        """
        tangents = tangents_of(self)
        is_tangent = self._manifolds is not None and tangents.describes(x)
        return (tangents if is_tangent else self._variables).flat(x, "x")

    def unravel(self, vector: Any) -> PyTree:
        """A vector with an entry for each variable, in the structure of the variables.

        With manifolds it may also have an entry for each row of the Hessian, as a step has.
        """
        vector, tangents = real_array(vector, "the vector"), tangents_of(self)
        if tangents.size != self.size and vector.shape == (tangents.size,):
            return tangents.unflat(vector)
        if vector.shape != (self.size,):
            raise ValueError(f"the vector has shape {vector.shape}, but must have ({self.size},)")
        return self._variables.unflat(vector, constants=True)

    def value(self, x: Any) -> Any:
        """f(x)."""
        return self._evaluate(_value, x)

    def value_and_grad(self, x: Any) -> tuple[Any, Any]:
        """f(x) and its gradient, in the structure of the variables."""
        value, gradient = self._evaluate(_value_and_grad, x)
        return value, tangents_of(self).unflat(gradient)

    def hessian(self, x: Any) -> PartitionedHessian:
        """The exact Hessian at x."""
        return hessian_of(self, *self._evaluate(_element_hessians, x))

    def projected_gradient(self, x: Any) -> Any:
        """‖P[x − ∇f(x)] − x‖₂, which is zero at a solution."""
        if self.constraints:
            raise ValueError(
                "with constraints, the gradient of f does not vanish at a solution. "
                "result.projected_gradient is that of the Lagrangian."
            )
        return self._evaluate(_projected_gradient, x)

    def constraint_values(self, x: Any) -> tuple[Any, ...]:
        """c(x), as an array for each of the constraints."""
        return split_rows(self.constraints, self._evaluate(_constraint_values, x), are_values=True)

    def __repr__(self) -> str:
        rows = [row for group in self.groups for row in table_rows(group)]
        count = sum(u.count for _, u in rows)
        lines = [f"Problem: {self.size:,} variables, {count:,} elements"]
        if not holds_tracers((self.lower, self.upper, self.fixed)):
            fixed = ~_movable(self)
            bounded = (
                np.isfinite([inputs.flat(self.lower), inputs.flat(self.upper)]).any(0) & ~fixed
            )
            lines[0] += f", {bounded.sum():,} bounded, {fixed.sum():,} fixed"
        if not self._variables.is_array:
            lines.append(f"  in {self._variables}")
        names = [name if name.isprintable() else repr(name) for name, _ in rows]
        width = max(len("group"), *map(len, names))
        lines.append(f"  {'group':<{width}}   elements  variables  internal")
        for name, (_, u) in zip(names, rows, strict=True):
            lines.append(f"  {name:<{width}} {u.count:>10,} {u.elemental:>10,} {u.internal:>9,}")
        lines += [f"  subject to {summary_of(each)}" for each in self.constraints]
        return "\n".join(lines)

    def _evaluate(self, function: Callable[[Objective, Vector], T], x: Any) -> T:
        """A direct call on a CPU has the padding of a direct run, and so shares its kernels."""
        x = self._variables.flat(x, "x")
        with precision_of_call(x, self) as precision:
            objective = objective_of(self, precision, x)
            x = x if objective.anchor is None else objective.anchor.x
            if not flow.is_direct():
                return function(*with_dtype((objective, x), precision))
            if store.keeps_to_devices(objective.is_sharded):
                with flow.running(direct=False):
                    result = store.on_devices(function, *with_dtype((objective, x), precision))
            else:
                objective = objective.padded()
                result = function(*with_dtype((objective, objective.pad(x)), precision))
            result = jax.tree.map(for_user, result)
        if config.jax_debug_nans and any(np.isnan(a).any() for a in jax.tree.leaves(result)):
            raise FloatingPointError("invalid value (nan) in the elements of a psjax.Problem")
        return result


def _value(objective: Objective, x: Vector) -> Scalar:
    return sum_elements(objective.values(x))


def _value_and_grad(objective: Objective, x: Vector) -> tuple[Scalar, Vector]:
    point = objective.evaluate(x)
    return point.fun, point.jac


def _element_hessians(objective: Objective, x: Vector) -> tuple[Sequence[Matrices], Source]:
    objective.require_memory_for_matrices(copies=1)
    return objective.element_hessians(x), Source(objective.movable, objective.free(x))


def _constraint_values(objective: Objective, x: Vector) -> Vector:
    return objective.constraints.as_written(x).values if objective.constraints else x[:0]


def _projected_gradient(objective: Objective, x: Vector) -> Scalar:
    return objective.projected_gradient(objective.evaluate(x))


def objective_of(problem: Problem, precision: np.dtype, x: Vector | np.ndarray) -> Objective:
    """The problem as the solver sees it, with its fixed variables held at their values in x."""
    plain = _in_coordinates(problem, precision, x)
    if (manifolds := problem._manifolds) is None:
        return plain
    box = Limits.of(problem.lower, problem.upper, problem.fixed)
    return manifolds.objective(plain, x, box, problem._variables, precision)


def _checked_manifolds(problem: Problem, given: Any) -> Manifolds | None:
    def plain() -> Objective:
        with precision_of_call(0.0, problem) as precision:
            return _in_coordinates(problem, precision, np.zeros(problem.size))

    if given is None or (found := Manifolds.of(given, problem._variables, plain)) is None:
        return None
    found.is_forbidden(Limits.of(problem.lower, problem.upper, problem.fixed), problem._variables)
    return found


def _in_coordinates(problem: Problem, precision: np.dtype, x: Vector | np.ndarray) -> Objective:
    labels = (_group_label(problem.groups, i) for i in range(len(problem.groups)))
    groups = tuple(
        solver_group(*each, precision) for each in zip(problem.groups, labels, strict=True)
    )
    lower, upper = box_of(problem, x)
    movable = _movable(problem)
    if flow.is_direct():
        lower, upper = xp.asarray(lower, float), xp.asarray(upper, float)
        movable = xp.asarray(movable)
    objective = Objective.of(groups, lower, upper, movable, problem._bounded)
    if not problem.constraints:
        return objective
    constraints = solver_constraints(problem.constraints, constraint_labels(problem), precision)
    return dataclasses.replace(objective, constraints=constraints)


def constraint_labels(problem: Problem) -> list[str]:
    return [
        _group_label(problem.constraints, i, "constraint") for i in range(len(problem.constraints))
    ]


def _movable(problem: Problem) -> Any:
    movable = inputs.flat(problem.lower) < inputs.flat(problem.upper)
    return movable if problem.fixed is None else movable & ~inputs.flat(problem.fixed)


def variables_of(problem: Problem) -> Variables:
    return problem._variables


def tangents_of(problem: Problem) -> Variables:
    """The structure of a step or a gradient."""
    return problem._variables if problem._manifolds is None else problem._manifolds.tangents


def manifolds_of(problem: Problem) -> Manifolds | None:
    return problem._manifolds


def as_in_file(problem: Problem, names: Names, maximizes: bool) -> Problem:
    """With what reports need to know of a model file."""
    variables = dataclasses.replace(problem._variables, entries=names)
    return replaced(problem, _variables=variables, _maximizes=maximizes)


def in_own_sense(problem: Problem, fun: float) -> float:
    return -fun if problem._maximizes else fun


def is_detected(problem: Problem) -> bool:
    return problem._is_detected


def aux_at(problem: Problem, x: PyTree) -> PyTree:
    return problem._with_aux and problem._with_aux.aux(x)


def with_flat_variables(problem: Problem) -> Problem:
    """The same problem in one array, for code that knows no other variables."""
    if problem._variables.is_array:
        return problem
    lower, upper = inputs.flat(problem.lower), inputs.flat(problem.upper)
    fixed = None if problem.fixed is None else inputs.flat(problem.fixed)
    vector = Variables.declared(problem.size)
    return replaced(
        problem, lower=lower, upper=upper, fixed=fixed, _variables=vector, _with_aux=None
    )


def identifying_arrays(problem: Problem) -> list[Any]:
    """Those by which a checkpoint knows the problem."""
    shapes = [shape for *_, shape in problem._variables.unknowns]
    shapes += problem._manifolds.spans if problem._manifolds else []
    box = jax.tree.leaves((problem.lower, problem.upper, problem.fixed))
    data = [array for group in problem.groups for array in data_of(group)]
    return [
        *shapes,
        *box,
        *data,
        *(a for each in problem.constraints for a in data_of_constraint(each)),
    ]


def box_of(problem: Problem, x: Vector | np.ndarray) -> tuple[Vector, Vector]:
    """The flat bounds, equal for a fixed variable. They cross if it lies outside its own."""
    lower, upper = inputs.flat(problem.lower), inputs.flat(problem.upper)
    if problem.fixed is None:
        return lower, upper
    fixed = inputs.flat(problem.fixed)
    where: Any = jnp.where if holds_tracers((x, lower, upper, fixed)) else np.where
    return where(fixed & (x >= lower), x, lower), where(fixed & (x <= upper), x, upper)


def hessian_of(
    problem: Problem, matrices: Sequence[Matrices], source: Source
) -> PartitionedHessian:
    """From the solver's matrices, which after a direct call are padded and not on the host."""
    members = [group for each in problem.constraints for group in members_of(each)]
    incidences = map(incidence_of, (*problem.groups, *members))
    incidences = incidences if problem._manifolds is None else problem._manifolds.atlas.incidences
    incidences = tuple(incidences)[: len(matrices)]
    if not holds_tracers(matrices):
        pairs = zip(incidences, jax.tree.map(to_host, tuple(matrices)), strict=True)
        matrices = [cropped(h, u.count) for u, h in pairs]
    size = tangents_of(problem).size
    source = dataclasses.replace(source, movable=source.movable[:size], free=source.free[:size])
    return PartitionedHessian(Hessian(tuple(matrices), incidences, size), source)


def element_label(problem: Problem, group: int, element: int, x: np.ndarray) -> str:
    """An element for a message, with its variables and their values.

    The groups of the constraints are numbered after those of f.
    """
    labels = (_group_label(problem.groups, i) for i in range(len(problem.groups)))
    groups = [(g, f"{a}, element {element}") for g, a in zip(problem.groups, labels, strict=True)]
    for each, label in zip(problem.constraints, constraint_labels(problem), strict=True):
        for k, member in enumerate(members_of(each)):
            groups.append((member, f"{label}, {element_name(each, k, element)}"))
    incidence, variables = incidence_of(groups[group][0]), problem._variables
    show = {"threshold": _MOST_SHOWN, "separator": ", ", "max_line_width": 10**6, "precision": 6}

    def text(array: np.ndarray) -> str:
        return np.array2string(array, **show).replace("\n", "")

    nodes, width = to_host(incidence.nodes)[:, element], incidence.width
    if variables.entries.given:
        where = [f"{variables.label(j)} = {x[j]:.6g}" for j in dict.fromkeys(nodes.tolist())]
    elif variables.is_array:
        rows = x[: problem.size].reshape(-1, width)
        where = [f"x[{text(nodes)}] = {text(rows[nodes] if width > 1 else rows[nodes, 0])}"]
    else:
        read = (width * nodes[:, None] + np.arange(width)).ravel()
        where = [f"{name} = {text(x[places].squeeze())}" for name, places in variables.rows(read)]
    shown = ", ".join(where[:_MOST_SHOWN] + ["…"] * (len(where) > _MOST_SHOWN))
    return f"{groups[group][1]}, where {shown}"


def _group_label(
    groups: Sequence[ElementGroup | ConstraintGroup], number: int, kind: str = "group"
) -> str:
    """A group's name for a message, with its position if the name alone is ambiguous."""
    name = groups[number].name
    shared = sum(group.name == name for group in groups) > 1
    return f"{kind} {number} ({name!r})" if shared else f"{kind} {name!r}"


def _with_plain_constraints(problem: Problem, x0: PyTree, constraints: Any) -> Problem:
    if not (given := as_tuple(constraints)):
        return problem
    box = inputs.flat(problem.lower), inputs.flat(problem.upper)
    flat = Problem([_NOTHING], problem.size, *box)
    start = problem.ravel(x0)
    start = start if holds_tracers((start, box)) else np.clip(start.astype(float), *box)

    def converted(number: int, each: Any) -> ConstraintGroup:
        if isinstance(each, ConstraintGroup):
            return bound_constraint(each, flat._variables, f"constraint {each.name!r}")
        return from_scipy(
            each, number, problem._variables, start, lambda: objective_of(flat, DOUBLE, start)
        )

    return replaced(problem, constraints=tuple(map(converted, range(len(given)), given)))


def _from_function(
    f: Callable[..., Any], x0: PyTree, box: tuple[Any, Any], fixed: Any, args: Any, has_aux: bool
) -> Problem:
    if not callable(f):
        raise TypeError(f"f must be a function, not {f!r}")
    args = args if isinstance(args, tuple) else (args,)
    is_traced = holds_tracers(args)
    if not is_traced and is_transformed(x0, box, fixed):
        raise TypeError(_NOT_INSIDE)
    variables = Variables.like(x0)
    start = variables.flat(x0, "x0") if variables.size else None
    if start is None or not (holds_tracers(start) or np.isfinite(start).all()):
        where = (
            "" if start is None else f", as {variables.label(int(np.isfinite(start).argmin()))} is"
        )
        raise ValueError(f"x0 must have at least one entry, and no NaN or infinity{where}")
    lower, upper = inputs.checked_bounds(*box, variables)
    function = PlainFunction(f, args, bool(has_aux), variables)
    fields = {
        "lower": lower,
        "upper": upper,
        "fixed": inputs.checked_mask(fixed, variables),
        "_variables": variables,
        "_bounded": bool(jax.tree.leaves(box)),
        "_is_detected": True,
        "_with_aux": function if has_aux else None,
    }

    def problem_of(found: Sequence[FoundGroup | FoundSums]) -> Problem:
        return replaced(Problem(map(found_group, found), variables.size), **fields)

    if is_traced:
        return problem_of([whole_group(function, variables.size)])
    start = np.clip(start.astype(float), inputs.flat(lower), inputs.flat(upper))
    if is_transformed(function.record(start).consts):
        raise TypeError(_NOT_INSIDE)
    with own_settings():
        return detect(function, start, problem_of, lambda each: objective_of(each, DOUBLE, start))


_NOT_INSIDE = (
    "Problem.from_function needs the values of x0, of the bounds and of what f closes over, so it "
    "cannot run inside jit, vmap or grad. Call it outside, or write ElementGroups with params, or "
    "pass the traced values as args, which keeps f whole. If you are outside, then f has stored a "
    "traced value, as in a cached_property or in self.key = ...; it must change nothing."
)
