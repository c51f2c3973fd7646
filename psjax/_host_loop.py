"""The driver for direct calls: progress, callbacks, time limits and Ctrl-C."""

import contextlib
import dataclasses
import functools
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Array, Float, Int

from . import _iteration
from ._checkpoint import Checkpoint
from ._iteration import Row, State
from ._method import Method
from ._problem import Problem, Scalar, Vector, element_label
from ._progress import progress_line
from ._result import Result, result_of
from ._solvers import workspace
from ._status import RUNNING, Status
from ._tracing import Packed, to_host, with_dtype

# Cheap steps are taken several to a call: at most this many, and for about this long.
# Each call starts on fresh memory, which can cost as much as a step.
_MOST_STEPS = 64
_SECONDS_PER_CALL = 1.0

_COLUMN_TYPES = dict.fromkeys(("nit", "cg_iterations", "factorizations", "nfev"), int)
HISTORY = np.dtype(
    [
        (name, (_COLUMN_TYPES | {"accepted": bool}).get(name, float))
        for name in (*Row._fields, "seconds")
    ]
)


class Snapshot(NamedTuple):
    """What a callback sees after each iteration."""

    x: np.ndarray
    fun: float
    jac: np.ndarray
    projected_gradient: float
    nit: int
    nfev: int


class Limits(NamedTuple):
    gtol: Any
    max_iterations: Any
    time_limit: float | None
    callback: Callable[[Snapshot], Any] | None


@jax.jit
def _init(
    problem: Problem, method: Packed[Method], gtol: Scalar, x0: Vector, matrices: Sequence[Any]
) -> State:
    return _iteration.init(problem, method.unpack(), gtol, x0, matrices)


@functools.partial(jax.jit, donate_argnames="state")
def _advance(
    problem: Problem, method: Packed[Method], gtol: Scalar, state: State, until: Int[Array, ""]
) -> tuple[State, Float[Array, "steps columns"]]:
    """Iterate up to iteration `until`. Iteration i is recorded in row i mod `_MOST_STEPS`."""

    def record(carry: tuple[State, Array]) -> tuple[State, Array]:
        state = _iteration.step(problem, method.unpack(), gtol, carry[0])
        return state, carry[1].at[state.nit % _MOST_STEPS].set(jnp.array(state.latest, float))

    rows = jnp.zeros((_MOST_STEPS, len(Row._fields)))
    return jax.lax.while_loop(lambda c: _iteration.is_running(c[0], until), record, (state, rows))


class Run:
    """A run in progress. It needs `jax.enable_x64`."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        limits: Limits,
        file: Checkpoint | None,
        started: float,
    ) -> None:
        self.problem, self.method, self.limits, self.file = problem, method, limits, file
        # Processes that share a problem must take the same steps, whatever their clocks say.
        self._together = problem._sharded and jax.process_count() > 1
        self.history = [np.zeros(0, HISTORY)]
        self.state: State
        self._arguments = (
            with_dtype(problem, np.dtype(float)),
            Packed(method),
            np.float64(limits.gtol),
        )
        self._started, self._compiling = started, 0.0
        self._programs: dict[Any, Callable[..., Any]] = {}
        self._asked: Status | None = None  # by the callback

    @property
    def seconds(self) -> float:
        """Time so far, without compilation."""
        return time.perf_counter() - self._started - self._compiling

    def start(self, x0: np.ndarray, matrices: Sequence[Any]) -> None:
        saved = self.file and self.file.load()
        x0 = saved.x if saved else x0
        self.state = self._call(_init, x0, matrices)
        if self.file and saved:
            self.state, self.history = self.file.restore(saved, self.state), [saved.history]
        if int(self.state.status) == Status.INVALID_START:
            raise ValueError(_what_is_not_finite(self.problem, self.state))

    def iterate(self, show: Callable[[str], None]) -> Status:
        """Step until the run ends or something stops it."""
        steps = 1
        with _deferred_interrupt() as interrupted:
            while (status := self._reason_to_stop(interrupted)) is None:
                nit, before = int(self.state.nit), self.seconds
                until = np.int32(min(nit + steps, self.limits.max_iterations))
                self.state, rows = self._call(_advance, self.state, until)
                self._record(np.asarray(rows), nit, before)
                show(self._summary())
                if self.file and self.file.is_due:
                    self.save()
                if self.limits.callback is None and not self._together:
                    left = (self.limits.time_limit or np.inf) - self.seconds
                    affordable = (
                        steps * min(_SECONDS_PER_CALL, left / 4) / max(self.seconds - before, 1e-9)
                    )
                    steps = int(np.clip(affordable, 1, min(8 * steps, _MOST_STEPS - 1)))
                elif self.limits.callback is not None and int(self.state.nit) > nit:
                    self._asked = self._call_back()
            self.save()
        return status

    def save(self) -> None:
        if self.file:
            self.file.save(self.state, np.concatenate(self.history))

    def result(self, status: Status, space: workspace.Workspace | None) -> Result:
        state = jax.tree.map(to_host, self.state)
        result = jax.tree.map(_plain, result_of(self.problem, state, np.int32(status)))
        factor = space and space.latest
        fill_ratio = float(factor.fill_ratio) if factor else np.nan
        phases = {"analysis": 0.0, "factorization": 0.0} if space is None else space.seconds
        solve = self.seconds
        seconds = {"compile": self._compiling, **phases}
        seconds |= {"iteration": max(solve - sum(phases.values()), 0.0), "solve": solve}
        solver = self.method.solver.describe(state.memory)
        suspect = self.method.strategy.suspect(state.control) if status == Status.STALLED else None
        where = suspect and element_label(self.problem, *suspect, state.point.x)
        return dataclasses.replace(
            result,
            status=status,
            stats=dataclasses.replace(
                result.stats, fill_ratio=fill_ratio, seconds=seconds, solver=solver
            ),
            hessian=self.problem._partitioned(state.matrices),
            history=np.concatenate(self.history).view(np.recarray),
            _remark=f" The model is worst for {where}." if where else "",
        )

    def _call(self, function: Any, *arguments: Any) -> Any:
        """Compiling is timed apart. On several devices the state's layout may change once."""
        layout = jax.tree.leaves(arguments) if self.problem._sharded else ()
        key = function, *(getattr(leaf, "sharding", None) for leaf in layout)
        if key not in self._programs:
            start = time.perf_counter()
            self._programs[key] = function.lower(*self._arguments, *arguments).compile()
            self._compiling += time.perf_counter() - start
        return self._programs[key](*self._arguments, *arguments)

    def _reason_to_stop(self, interrupted: threading.Event) -> Status | None:
        if (status := int(self.state.status)) != RUNNING:
            return Status(status)
        reasons = {
            Status.INTERRUPTED: interrupted.is_set() or self._asked == Status.INTERRUPTED,
            Status.CALLBACK: self._asked == Status.CALLBACK,
            Status.ITERATION_LIMIT: int(self.state.nit) >= self.limits.max_iterations,
            Status.TIME_LIMIT: self.limits.time_limit is not None
            and self.seconds >= self.limits.time_limit,
        }
        holds = np.array(list(reasons.values()))
        if self._together:
            holds = multihost_utils.process_allgather(holds).any(axis=0)
        return list(reasons)[holds.argmax()] if holds.any() else None

    def _record(self, rows: np.ndarray, nit: int, before: float) -> None:
        """The steps of one call share its time evenly."""
        rows = rows[np.arange(nit + 1, int(self.state.nit) + 1) % _MOST_STEPS]
        times = np.linspace(before, self.seconds, len(rows) + 1)[1:]
        self.history.append(np.rec.fromarrays([*rows.T, times], dtype=HISTORY))

    def _summary(self) -> str:
        row = self.state.latest
        return (
            f"iteration {int(row.nit)}  f = {float(row.fun):.10g}  "
            f"projected gradient {float(row.projected_gradient):.2e}  {self.seconds:.1f} s"
        )

    def _call_back(self) -> Status | None:
        assert self.limits.callback is not None
        point, row = self.state.point, self.state.latest
        x, jac = (
            np.array(to_host(v)).reshape(self.problem.shape) for v in (point.x, point.gradient)
        )
        snapshot = Snapshot(
            x, float(row.fun), jac, float(row.projected_gradient), int(row.nit), int(row.nfev)
        )
        try:
            return Status.CALLBACK if self.limits.callback(snapshot) else None
        except StopIteration:
            return Status.CALLBACK
        except KeyboardInterrupt:
            return Status.INTERRUPTED


def solve_on_host(
    run: Run, x0: np.ndarray, matrices: Sequence[Any], progress: bool | None
) -> Result:
    try:
        with progress_line(progress) as show:
            show("compiling")
            run.start(x0, matrices)
            status = run.iterate(show)
    finally:
        space = workspace.of_problem(run.problem, remove=True)
    return run.result(status, space)


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Let the step in progress finish after Ctrl-C. A second Ctrl-C is not deferred."""
    interrupted = threading.Event()
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupted
        return

    def defer(*_: Any) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, defer)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _plain(leaf: Any) -> Any:
    return np.array(leaf) if np.ndim(leaf) else leaf.item()


def _what_is_not_finite(problem: Problem, state: State) -> str:
    point = jax.tree.map(to_host, state.point)
    for what, arrays in (("value", point.values), ("gradient", point.gradients)):
        for group, array in enumerate(arrays):
            if len(bad := np.flatnonzero(~np.isfinite(np.atleast_2d(array)).all(axis=0))):
                found, where = array[..., bad[0]], element_label(problem, group, bad[0], point.x)
                return f"at the start, the {what} is {found} in {where}"
    return "at the start, the sum of the elements overflows"
