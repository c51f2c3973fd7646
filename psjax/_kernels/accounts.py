"""When to compile: once doing without has cost as much time as compiling would.

The times are estimated from counts of operations, and none is read from a clock. So a script makes
the same choices each time that it runs.
"""

import contextlib
import contextvars
import weakref
from collections.abc import Iterator
from typing import Any

# Seconds on a two-core x86-64 machine: to import Numba and read its cache; and what a run loses
# without its loops, for each time that an element reads a variable.
LOADING_NUMBA, _LOSS_PER_READ = 1.0, 3e-7
_FEW_VARIABLES, STEADY_SIZES = 500, 3

_first_sizes: weakref.WeakKeyDictionary[Any, set[int]] = weakref.WeakKeyDictionary()
_run: contextvars.ContextVar[object] = contextvars.ContextVar("run", default=None)
current_run = _run.get
_at_once = contextvars.ContextVar("at_once", default=False)
_loops = contextvars.ContextVar("loops", default=True)
may_use_loops = _loops.get


class Account:
    """The seconds that have been lost for want of one piece of compiled code.

    What every iteration of a second and a third run has needed, more runs will need. So if the code
    `is_frequent`, a loss counts as many times as there have been runs with one.
    """

    def __init__(self, is_frequent: bool = True) -> None:
        self.is_frequent = is_frequent
        self._lost, self._runs, self._latest = 0.0, 0, object()
        self._is_paid = False

    def allows(self, seconds: float, price: float) -> bool:
        """Decide whether to lose this much more. If not, the price is paid, and stays paid."""
        self._is_paid |= seconds > self.allowance(price) or _at_once.get()
        return not self._is_paid

    def allowance(self, price: float) -> float:
        if self._latest is not _run.get():
            self._runs, self._latest = self._runs + 1, _run.get()
        return max(price / (self._runs if self.is_frequent else 1) - self._lost, 0)

    def lose(self, seconds: float) -> None:
        self._lost += max(seconds, 0)


# What has been lost by dense factors, and by NumPy in the place of Numba's loops.
without_sparse_factor, without_loops = Account(), Account()


@contextlib.contextmanager
def new_run(variables: int, reads: int) -> Iterator[None]:
    """A large problem may use Numba's loops at once. They gain little on a fit of few variables."""
    with _setting(_run, object()):
        loss = _LOSS_PER_READ * reads
        does_without = variables <= _FEW_VARIABLES and without_loops.allows(loss, LOADING_NUMBA)
        without_loops.lose(does_without * loss)
        with _setting(_loops, not does_without):
            yield


def compiling_at_once() -> Any:
    """For runs that must not depend on earlier ones, even in their last bits or in their times."""
    return _setting(_at_once, True)


def keeps_changing(formula: object, size: int) -> bool:
    """Whether a formula has had several other sizes, so that this one is unlikely to stay."""
    if _at_once.get():
        return False
    first = _first_sizes.setdefault(formula, set())
    if len(first) < STEADY_SIZES:
        first.add(size)
    return size not in first


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar, value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
