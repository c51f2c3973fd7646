"""psjax as a `method` of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

from .minimize import minimize
from .problem import Problem

_RENAMED = {"maxiter": "max_iterations", "tol": "gtol"}


def scipy_method(
    fun: Callable[..., Any],
    x0: np.ndarray,
    args: tuple = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Pass this as `method` to `scipy.optimize.minimize`, with a function written in JAX.

    It finds the elements with `Problem.from_function`. Derivatives come from JAX, so `jac`, `hess`
    and `hessp` are not used. `options` takes `maxiter`, `maxfun`, `gtol`, `disp` and every option
    of `psjax.minimize`.
    """
    function, box = _without_gradient(fun), _box(bounds, len(x0))
    problem = Problem.from_function(function, x0, *box, args=args, constraints=constraints)
    display, most_evaluations = options.pop("disp", False), options.pop("maxfun", None)
    settings = _settings(options)
    watch = _watcher(callback, most_evaluations)
    result = minimize(problem, x0, callback=watch, **{"progress": bool(display), **settings})
    if display:
        print(result)
    answer = OptimizeResult({name: result[name] for name in result.keys()})  # noqa: SIM118
    answer.message = result.message.replace("max_iterations", "maxiter")
    answer.message = answer.message.replace("this result as x0", "result.x as x0")
    if (
        result.status == "callback"
        and most_evaluations is not None
        and result.nfev >= most_evaluations
    ):
        answer.message = "Stopped at the limit on evaluations. Raise maxfun."
    return answer


def _without_gradient(fun: Any) -> Callable[..., Any]:
    """For `jac=True` SciPy wraps the function in a cache that converts its argument to NumPy."""
    if callable(getattr(fun, "derivative", None)) and callable(getattr(fun, "fun", None)):
        return lambda *arguments: fun.fun(*arguments)[0]
    return fun


def _box(bounds: Any, size: int) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if isinstance(bounds, scipy.optimize.Bounds):
        return bounds.lb, bounds.ub
    pairs = np.array(list(bounds), dtype=object, ndmin=2)
    pairs = pairs[..., 0] if pairs.shape[1:] == (2, 1) else pairs
    if pairs.shape not in ((size, 2), (1, 2)):
        raise ValueError(
            f"bounds must be a Bounds or {size} pairs (lower, upper), not of shape {pairs.shape}"
        )
    if np.ndarray in set(map(type, pairs.flat)):  # SciPy takes an array of one number as well.
        pairs = np.frompyfunc(lambda side: np.asarray(side).item(), 1, 1)(pairs)
    return pairs[:, 0], pairs[:, 1]


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    """As in SciPy, `gtol` wins over `tol`, and another method's options cause only a warning."""
    valid = set(minimize.__kwdefaults__ or ()) - {"callback"}
    given = {name: value for name, value in options.items() if value is not None}
    if unknown := sorted(set(given) - valid - set(_RENAMED)):
        known = ", ".join(sorted({*valid, "maxiter", "maxfun", "disp"}))
        message = f"psjax ignores the options {', '.join(unknown)}. It knows {known}."
        warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=4)
    renamed = {new: given[old] for old, new in _RENAMED.items() if old in given}
    return renamed | {name: value for name, value in given.items() if name in valid}


def _watcher(callback: Callable[..., Any] | None, most_evaluations: int | None) -> Any:
    if callback is None and most_evaluations is None:
        return None
    show = _in_scipys_way(callback) if callback is not None else lambda _: False
    limit = np.inf if most_evaluations is None else most_evaluations
    return lambda state: show(state) or state.nfev >= limit


def _in_scipys_way(callback: Callable[..., Any]) -> Callable[[Any], bool]:
    """It takes an `intermediate_result`, or x, or as in "trust-constr" x and that result.

    Each stops a run by `StopIteration`, and the last also by returning true.
    """
    try:
        signature = inspect.signature(callback)
    except ValueError:
        signature = inspect.signature(lambda x: None)

    def show(state: Any) -> bool:
        result = OptimizeResult(state._asdict())
        if set(signature.parameters) == {"intermediate_result"}:
            callback(intermediate_result=result)
            return False
        try:
            signature.bind(state.x)
        except TypeError:
            return bool(callback(state.x, result))
        callback(state.x)
        return False

    return show
