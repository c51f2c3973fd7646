"""From the names that a user types to the objects that make up a method."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from .._iteration.step import Algorithm, Iteration
from .._iteration.strategy import Strategy
from .._kernels.pytrees import is_extension
from .._kernels.store import keeps_to_devices
from .._methods.augmented.method import AugmentedLagrangian
from .._methods.interior.method import InteriorPoint
from .._methods.newton.method import ElementDamping
from .._methods.report.trust_region import TrustRegion
from .._models import updates
from .._models.limited import LBFGS, LSR1
from .._models.models import (
    Exact,
    FiniteDifference,
    GaussNewton,
    HessianModel,
    HessianModels,
    Switching,
)
from .._solvers.auto import Auto
from .._solvers.band import Band
from .._solvers.cg import ConjugateGradient
from .._solvers.compiled import Compiled
from .._solvers.direct import ModifiedFactor, Multifrontal
from .._solvers.interface import Solver
from .._solvers.multilevel import Multilevel
from .._solvers.preconditioners import Diagonal
from .._structure.group import Group
from .._structure.objective import Objective

T = TypeVar("T")

MODELS: dict[str, Callable[[], HessianModel]] = {
    "auto": Switching,
    "gauss-newton": GaussNewton,
    "exact": Exact,
    "bfgs": updates.BFGS,
    "sr1": updates.SR1,
    "dfp": updates.DFP,
    "psb": updates.PSB,
    "damped-bfgs": updates.DampedBFGS,
    "hybrid": updates.Hybrid,
    "finite-difference": FiniteDifference,
    "lbfgs": LBFGS,
    "lsr1": LSR1,
}
SOLVERS: dict[str, Callable[[], Solver]] = {
    "auto": Auto,
    "cg": ConjugateGradient,
    "pcg": lambda: ConjugateGradient(Diagonal()),
    "multifrontal": Multifrontal,
    "pcg-band": lambda: ConjugateGradient(Band()),
    "pcg-multilevel": lambda: ConjugateGradient(Multilevel()),
    "pcg-factor": lambda: ConjugateGradient(ModifiedFactor()),
}
PRESETS: dict[str, Callable[[], Strategy]] = {"sbmin": TrustRegion}

# The element matrices exist this many times over: old and new, damped, and a product's share.
_COPIES_OF_MATRICES = 4
# With constraints, "auto" factors the dense matrix of a whole term up to this many variables.
_LARGEST_DENSE = 3000

_NO_RESIDUALS = (
    'hessian="gauss-newton" found no residuals, so this run uses exact Hessians. Write a '
    "ResidualGroup, or an element function that ends in squares."
)


def look_up(
    hessian: Any = "auto", solver: Any = "auto", preset: Any = None, names: list[str] | None = None
) -> tuple[list[HessianModel], Solver, Strategy]:
    """The object for each choice. `names` are those of the groups, if there is a problem yet."""
    strategy = ElementDamping() if preset is None else _look_up("preset", preset, PRESETS, Strategy)
    solver = _look_up("solver", solver, SOLVERS, Solver)
    models = [
        _look_up("hessian", each, MODELS, HessianModel) for each in _per_group(hessian, names)
    ]
    return models, solver, strategy


def fitted(
    objective: Objective, models: Sequence[HessianModel], solver: Solver, strategy: Strategy
) -> tuple[Objective, Algorithm]:
    """The problem and the choices as they will run, or an error if one of them cannot.

    There is a model for each group of f, and then for each of the constraints.
    """
    objective, method = objective.limited([model.is_limited for model in models]), Iteration()
    strategy.check_suited_to(objective)
    if objective.constraints is not None:
        objective, models, method = _for_constraints(objective, models, solver)
    layout = method.layout(objective)
    layout.require_memory_for_matrices(_COPIES_OF_MATRICES)
    asked = any(type(model) is GaussNewton for model in models)
    pairs = zip(models, layout.groups, strict=True)
    models = [_fitted_model(model, group, strategy, layout) for model, group in pairs]
    if asked and not any(type(model) is GaussNewton for model in models):
        warnings.warn(_NO_RESIDUALS, stacklevel=3)
    solver = method.solver_for(layout, solver)
    solver = Compiled(solver) if is_extension(solver) else solver
    packed = HessianModels.of(models, layout, strategy.scales_updates)
    packed = dataclasses.replace(packed, of_lagrangian=method.factors_lagrangian)
    linearized = tuple(i for i in range(len(objective.groups)) if packed.linearized[i])
    objective = dataclasses.replace(objective, linearized=linearized)
    return objective, Algorithm(packed, solver, strategy, method)


def _for_constraints(
    objective: Objective, models: Sequence[HessianModel], solver: Solver
) -> tuple[Objective, list[HessianModel], Iteration]:
    """The interior-point method wherever a factorization is asked for, or is possible."""
    constraints, count = objective.required_constraints, len(objective.groups)
    own, pairs = models[:count], list(zip(models[count:], constraints.groups, strict=True))
    constraints.require_memory()
    functions = [group.functions for group in (*objective.groups, *constraints.groups)]
    is_dense = any(f.products_only for f in functions) and len(objective.lower) > _LARGEST_DENSE
    cannot = objective.why_no_entries or is_dense or keeps_to_devices(objective.is_sharded)
    if type(solver) is not Multifrontal and (type(solver) is not Auto or cannot):
        summed = [model for model, group in pairs if group.is_summed]
        if len({type(model) for model in summed}) > 1:
            raise ValueError(
                "with a CG solver, all the constraints that are summed into rows share one "
                "Hessian model; name the same one for each"
            )
        others = [model for model, group in pairs if not group.is_summed]
        return objective, [*own, *others, *summed[:1]], AugmentedLagrangian()
    objective.require_entries("a factorization")
    own = [Exact() if type(model) is Switching else model for model in own]
    rows = [Exact() if group.nonzeros.is_linear else model for model, group in pairs]
    is_updated = [not isinstance(model, Exact | GaussNewton) for model in rows]
    objective = dataclasses.replace(objective, constraints=constraints.filled(is_updated))
    return objective, [*own, *rows], InteriorPoint()


def _fitted_model(
    model: HessianModel, group: Group, strategy: Strategy, objective: Objective
) -> HessianModel:
    incidence, functions = group
    if type(model) not in (GaussNewton, Switching):
        return Exact() if functions.products_only and not model.is_limited else model
    residuals = functions.residuals
    if type(model) is GaussNewton:
        return model if residuals else Exact()
    if residuals is None or not strategy.switches_models:
        return Exact()
    # Squares that bear a load are springs. Their tension does not vanish, and is what holds it.
    if not residuals.declared and any(each.functions.is_load for each in objective.groups):
        return Exact()
    # Gauss-Newton's strength is to see which motions of an element leave its residuals unchanged.
    # There are none if it has one variable, or if linear residuals pin them all, as in an energy.
    is_pinned = residuals.linear >= min(residuals.size, incidence.internal)
    # Nor are there any worth seeing in one plain square of two variables, as in a chain of valleys.
    is_short = incidence.internal <= 2 and incidence.elemental <= 3
    is_plain = is_short and residuals.nonlinear_pairs == 1 and not residuals.declared
    is_large = not objective.sizes.is_small
    # But linear residuals may be a fit, which has to be solved from J. An element then has fewer of
    # them than variables, or is a whole fit and has more.
    is_whole = residuals.linear == residuals.size and len(residuals.left) > incidence.elemental
    may_be_fit = not is_large and objective.anchor is None
    is_fit = residuals.declared or ((residuals.size == 1 or is_whole) and may_be_fit)
    if is_fit and all(each.functions.residuals for each in objective.groups):
        is_pinned &= residuals.size >= incidence.elemental and not is_whole
    return Exact() if is_pinned or incidence.elemental == 1 or (is_plain and is_large) else model


def _per_group(hessian: Any, names: list[str] | None) -> list[Any]:
    if isinstance(hessian, Mapping):
        if names is None:
            return list(hessian.values())
        if unknown := [name for name in hessian if name not in names]:
            raise ValueError(f"hessian names {unknown[0]!r}, but the groups are {names}")
        return [hessian.get(name, "auto") for name in names]
    if isinstance(hessian, list | tuple):
        if names is not None and len(hessian) != len(names):
            raise ValueError(f"hessian lists {len(hessian)} models for {len(names)} groups")
        return list(hessian)
    return [hessian] * (1 if names is None else len(names))


def _look_up(option: str, choice: Any, named: dict[str, Callable[[], T]], kind: type[T]) -> T:
    if isinstance(choice, kind):
        return choice
    if isinstance(choice, str) and choice.lower() in named:
        return named[choice.lower()]()
    valid = ", ".join(map(repr, named))
    if isinstance(choice, str):
        raise ValueError(f"unknown {option} {choice!r}; choose from {valid}")
    if isinstance(choice, type) and issubclass(choice, kind):
        raise TypeError(f"{option} must be an object, not a class: write {choice.__name__}()")
    base = "TrustRegion" if kind is Strategy else kind.__name__
    raise TypeError(f"{option} must be one of {valid}, or a psjax.{base} object, not {choice!r}")
