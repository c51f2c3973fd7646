"""Minimize large partially separable functions, f(x) = Σ fᵢ(Uᵢx), under bounds.

Each name is imported on first use, so that `import psjax` is instant and `psjax.ldl` works
without loading JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import problems, study
    from ._counts import Counts
    from ._detection import StructureWarning
    from ._elements import ElementGroup
    from ._hessian import PartitionedHessian
    from ._ldl import Factor, ldl, ldl_analysis
    from ._minimize import minimize
    from ._models import (
        BFGS,
        DFP,
        PSB,
        SR1,
        DampedBFGS,
        Elements,
        Exact,
        FiniteDifference,
        HessianModel,
        Hybrid,
        SecantUpdate,
    )
    from ._problem import Problem
    from ._result import Result
    from ._scipy import scipy_method
    from ._solvers.auto import Auto
    from ._solvers.band import Band
    from ._solvers.cg import ConjugateGradient
    from ._solvers.direct import ModifiedFactor, Multifrontal
    from ._solvers.interface import Direction, Solver, Subproblem
    from ._solvers.preconditioners import Diagonal, Preconditioner
    from ._status import Status
    from ._strategies.trust_region import TrustRegion

__version__ = "0.1.0"

__all__ = [
    "Auto",
    "BFGS",
    "Band",
    "ConjugateGradient",
    "Counts",
    "DFP",
    "DampedBFGS",
    "Diagonal",
    "Direction",
    "ElementGroup",
    "Elements",
    "Exact",
    "Factor",
    "FiniteDifference",
    "HessianModel",
    "Hybrid",
    "ModifiedFactor",
    "Multifrontal",
    "PSB",
    "PartitionedHessian",
    "Preconditioner",
    "Problem",
    "Result",
    "SR1",
    "SecantUpdate",
    "Solver",
    "Status",
    "StructureWarning",
    "Subproblem",
    "TrustRegion",
    "ldl",
    "ldl_analysis",
    "minimize",
    "problems",
    "scipy_method",
    "study",
]

_HOMES = {
    "_counts": ["Counts"],
    "_detection": ["StructureWarning"],
    "_elements": ["ElementGroup"],
    "_hessian": ["PartitionedHessian"],
    "_ldl": ["Factor", "ldl", "ldl_analysis"],
    "_minimize": ["minimize"],
    "_models": [
        "BFGS",
        "DFP",
        "PSB",
        "SR1",
        "DampedBFGS",
        "Elements",
        "Exact",
        "FiniteDifference",
        "HessianModel",
        "Hybrid",
        "SecantUpdate",
    ],
    "_problem": ["Problem"],
    "_result": ["Result"],
    "_scipy": ["scipy_method"],
    "_solvers.auto": ["Auto"],
    "_solvers.band": ["Band"],
    "_solvers.cg": ["ConjugateGradient"],
    "_solvers.direct": ["ModifiedFactor", "Multifrontal"],
    "_solvers.interface": ["Direction", "Solver", "Subproblem"],
    "_solvers.preconditioners": ["Diagonal", "Preconditioner"],
    "_status": ["Status"],
    "_strategies.trust_region": ["TrustRegion"],
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'psjax' has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{home}", __name__), name)
    return importlib.import_module(f".{name}", __name__)


def __dir__() -> list[str]:
    return list(__all__)
