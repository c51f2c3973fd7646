"""SciPy's constraints, as constraint groups."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .._detection import FoundRows, detect_rows, linear_rows
from .._kernels.tracing import DOUBLE, holds_tracers, is_transformed, own_settings
from .._structure.objective import Objective
from .constraints import ConstraintGroup, bound_constraint, found_constraint, solver_constraints
from .plain import PlainFunction
from .variables import Variables

_LIMITS = {"eq": (0, 0), "ineq": (0, None)}


def from_scipy(
    given: Any, number: int, variables: Variables, start: Any, box: Callable[[], Objective]
) -> ConstraintGroup:
    """`box` gives an objective with the problem's bounds, inside which the elements are checked."""
    import scipy.optimize

    if isinstance(given, scipy.optimize.LinearConstraint):
        return from_matrix(given, number, variables.size)
    label = _label(given, number)
    if isinstance(given, scipy.optimize.NonlinearConstraint):
        fun, args, limits = given.fun, (), (given.lb, given.ub)
    elif isinstance(given, Mapping) and str(given.get("type")).lower() in _LIMITS:
        fun, args, limits = given.get("fun"), given.get("args", ()), _LIMITS[given["type"].lower()]
    else:
        raise TypeError(
            f"{label} must be a LinearConstraint, a NonlinearConstraint, a ConstraintGroup, or a "
            f'dict whose "type" is "eq" or "ineq", not {given!r}'
        )
    if not callable(fun):
        raise TypeError(f"{label}: its fun must be a function, not {fun!r}")
    function = PlainFunction(fun, _extra_arguments(fun, args), False, variables, label)
    build = functools.partial(found_constraint, limits=limits, size=variables.size, name=label)

    def objective_of(found: FoundRows) -> Objective:
        constraints = solver_constraints([build(found)], [label], DOUBLE)
        return dataclasses.replace(box(), constraints=constraints)

    if is_transformed(start, args):
        return build(detect_rows(function, variables.size, None))
    is_traced = holds_tracers(function.record(start).consts)
    with own_settings():
        return build(
            detect_rows(function, variables.size, None if is_traced else (start, objective_of))
        )


def from_matrix(given: Any, number: int, n: int) -> ConstraintGroup:
    """A `LinearConstraint`, with an element for each entry of its matrix."""
    import scipy.optimize
    import scipy.sparse

    if not isinstance(given, scipy.optimize.LinearConstraint):
        raise TypeError(
            "constraints must be a list of ConstraintGroup and LinearConstraint objects. For "
            "SciPy's other constraints, use Problem.from_function(f, x0, constraints=...)."
        )
    label = _label(given, number)
    matrix: Any = scipy.sparse.coo_array(given.A)
    if matrix.shape[1] != n or not np.isfinite(matrix.data).all():
        raise ValueError(
            f"{label}: A must be finite, with a column for each of the {n} variables. "
            f"Its shape is {matrix.shape}."
        )
    if not matrix.shape[0]:
        return bound_constraint(ConstraintGroup(abs, [], name=label), Variables.declared(n), label)
    found = linear_rows(matrix.row, matrix.col, matrix.data, np.zeros(matrix.shape[0]))
    return found_constraint(found, (given.lb, given.ub), n, label)


def _label(given: Any, number: int) -> str:
    """Of a constraint that psjax can take."""
    label = f"constraints[{number}]"
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(
            f"{label} has keep_feasible=True, but only bounds on the variables hold at every "
            "iterate. Leave it out, or give the limited quantity a variable of its own."
        )
    return label


def _extra_arguments(fun: Callable[..., Any], args: Any) -> tuple:
    """SciPy spreads the entries of an array too. A function that can take it whole gets it so."""
    if isinstance(args, np.ndarray | jax.Array) and args.ndim:
        try:
            inspect.signature(fun).bind(None, args)
        except TypeError:
            return tuple(args)
        except ValueError:  # It has no signature.
            pass
    return tuple(args) if isinstance(args, tuple | list) else (args,)
