"""Minimize large partially separable functions, f(x) = Σ fᵢ(Uᵢx), under bounds.

Each name is imported on first use, so that `import psjax` is instant and `psjax.ldl` works
without loading JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import problems, study
    from ._elements import ElementGroup
    from ._hessian import PartitionedHessian
    from ._minimize import minimize
    from ._ldl import ldl, ldl_analysis
    from ._problem import Problem
    from ._result import Result
    from ._status import Status

__version__ = "0.1.0"

__all__ = [
    "ElementGroup",
    "PartitionedHessian",
    "Problem",
    "Result",
    "Status",
    "ldl",
    "ldl_analysis",
    "minimize",
    "problems",
    "study",
]

_HOMES = {
    "_elements": ["ElementGroup"],
    "_hessian": ["PartitionedHessian"],
    "_minimize": ["minimize"],
    "_ldl": ["ldl", "ldl_analysis"],
    "_problem": ["Problem"],
    "_result": ["Result"],
    "_status": ["Status"],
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
