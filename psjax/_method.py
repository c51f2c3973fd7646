"""From the names that a user types to the objects that make up a method."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from . import _models
from ._models import HessianModel
from ._problem import Problem
from ._solvers.auto import Auto
from ._solvers.band import Band
from ._solvers.cg import ConjugateGradient
from ._solvers.direct import ModifiedFactor, Multifrontal
from ._solvers.interface import Solver
from ._solvers.preconditioners import Diagonal
from ._strategies.damping import ElementDamping
from ._strategies.interface import Strategy
from ._strategies.trust_region import TrustRegion

T = TypeVar("T")

MODELS: dict[str, Callable[[], HessianModel]] = {
    "exact": _models.Exact,
    "bfgs": _models.BFGS,
    "sr1": _models.SR1,
    "dfp": _models.DFP,
    "psb": _models.PSB,
    "damped-bfgs": _models.DampedBFGS,
    "hybrid": _models.Hybrid,
    "finite-difference": _models.FiniteDifference,
}
SOLVERS: dict[str, Callable[[], Solver]] = {
    "auto": Auto,
    "cg": ConjugateGradient,
    "pcg": lambda: ConjugateGradient(Diagonal()),
    "multifrontal": Multifrontal,
    "pcg-band": lambda: ConjugateGradient(Band()),
    "pcg-factor": lambda: ConjugateGradient(ModifiedFactor()),
}
PRESETS: dict[str, Callable[[], Strategy]] = {"sbmin": TrustRegion}


class Method(NamedTuple):
    """A Hessian model for each group, a subproblem solver, and a globalization."""

    models: tuple[HessianModel, ...]
    solver: Solver
    strategy: Strategy

    @property
    def exact(self) -> bool:
        return all(model.exact for model in self.models)

    def extra_gradients(self, problem: Problem) -> int:
        pairs = zip(self.models, problem.groups, strict=True)
        return max(model._extra_gradients(group) for model, group in pairs)


def compose(
    hessian: Any = "exact", solver: Any = "auto", preset: Any = None, problem: Problem | None = None
) -> Method:
    """Look up each choice, and fit it to the problem if there is one."""
    strategy = ElementDamping() if preset is None else _look_up("preset", preset, PRESETS, Strategy)
    solver = _look_up("solver", solver, SOLVERS, Solver)
    models = tuple(
        _look_up("hessian", each, MODELS, HessianModel) for each in _per_group(hessian, problem)
    )
    if problem is None:
        return Method(models, solver, strategy)
    strategy.check(problem)
    pairs = zip(models, problem.groups, strict=True)
    models = tuple(_models.Exact() if group._products_only else model for model, group in pairs)
    return Method(models, solver._suited_to(problem), strategy)


def _per_group(hessian: Any, problem: Problem | None) -> list[Any]:
    names = None if problem is None else [group.name for group in problem.groups]
    if isinstance(hessian, Mapping):
        if names is None:
            return list(hessian.values())
        if unknown := [name for name in hessian if name not in names]:
            raise ValueError(f"hessian names {unknown[0]!r}, but the groups are {names}")
        return [hessian.get(name, "exact") for name in names]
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
