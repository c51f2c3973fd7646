"""The driver for direct calls: progress, callbacks, time limits and Ctrl-C."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._iteration.status import RUNNING, Status
from .._iteration.step import Algorithm, Setting, Start, State, is_at_limit
from .._iteration.strategy import Tolerances
from .._kernels import compiler, flow, store
from .._kernels.blocks import Matrices
from .._kernels.pytrees import Packed, pack
from .._kernels.tracing import DOUBLE, to_host, users_settings, with_dtype
from .._solvers.auto import Auto
from .._solvers.compiled import Compiled
from .._solvers.direct import always_factors, require_factor_fits
from .._solvers.workspace import Workspace
from .._structure.objective import Objective
from .._system.memory import keep_freed_memory
from .checkpoint import Checkpoint
from .diagnosis import Fault, diagnose
from .stepping import next_state

_SECONDS_BETWEEN_REPORTS = 0.5

_COLUMN_TYPES: dict[str, Any] = {"accepted": bool, "phase": "U11"}
_COLUMN_TYPES |= dict.fromkeys(("nit", "cg_iterations", "factorizations", "nfev"), int)
# The interior-point method's own columns come last, so that the others keep their places.
_LAST_COLUMNS = "mu", "delta", "phase"
_SHOWN = {
    "nit": "iteration {}",
    "fun": "f = {:.10g}",
    "constraint_violation": "violation {:.2e}",
    "projected_gradient": "projected gradient {:.2e}",
    "mu": "μ {:.1e}",
    "delta": "δ {:.1e}",
    "phase": "{}",
    "seconds": "{:.1f} s",
}


class Options(NamedTuple):
    max_iterations: int
    time_limit: float | None
    callback: Callable[[State], object] | None
    file: Checkpoint | None


class Stopwatch:
    """The time of a call, with the wait for compilers apart."""

    def __init__(self) -> None:
        self._started, self._waited = time.perf_counter(), compiler.seconds_waited()

    @property
    def compiling(self) -> float:
        return compiler.seconds_waited() - self._waited

    @property
    def solving(self) -> float:
        return time.perf_counter() - self._started - self.compiling


class DirectRun:
    """A run in progress. It needs `own_settings`.

    On a CPU the iteration runs as Python and NumPy between kernels, on a padded problem unless a
    user's code would see the padding. On a GPU or a mesh, each step is traced as a whole, so that
    its vectors stay on the devices.
    """

    def __init__(
        self,
        objective: Objective,
        algorithm: Algorithm,
        tolerances: Tolerances,
        options: Options,
        watch: Stopwatch,
    ) -> None:
        keep_freed_memory()
        self._options, self._watch, self._method = options, watch, algorithm.method
        with flow.running(direct=True):
            self._original = self._method.layout(objective)
        self._on_host = not store.keeps_to_devices(objective.is_sharded)
        # Processes that share a problem must take the same steps, whatever their clocks say.
        self._together = objective.is_sharded and jax.process_count() > 1
        runs_users_code = isinstance(algorithm.solver, Compiled) or algorithm.models.extended
        if self._on_host and not runs_users_code:
            objective = objective.padded()
        with flow.running(direct=True):
            chooses = isinstance(algorithm.solver, Auto) or self._method.factors_lagrangian
            pattern = self._method.pattern(objective)
            self.workspace = Workspace(pattern, options.file is not None, dense=chooses)
        with flow.running(direct=self._on_host):
            objective, tolerances = with_dtype((objective, tolerances), DOUBLE)
        workspace = self.workspace if self._on_host else self.workspace.remote()
        self._setting = Setting(objective, algorithm, tolerances, workspace)
        self._rows: list[tuple] = []
        self._asked: Status | None = None  # by the callback
        self.state: State

    @property
    def objective(self) -> Objective:
        """With any padding."""
        return self._setting.objective

    @property
    def history(self) -> np.ndarray:
        columns = [(name, _COLUMN_TYPES.get(name, float)) for name in self._entries(0.0)]
        return np.array(self._rows, columns)

    def _entries(self, seconds: float) -> dict[str, Any]:
        """Of the latest row of the history."""
        row = {name: v for name, v in self.state.latest._asdict().items() if v is not None}
        if "phase" in row:
            row["phase"] = "restoration" if row["phase"] else "optimality"
        last = {name: row.pop(name) for name in _LAST_COLUMNS if name in row}
        return row | {"seconds": seconds} | last

    def start(self, start: Start) -> None:
        objective, file = self._setting.objective, self._options.file
        saved = file and file.load()
        if file and len(set(self._of_all(len(saved.history) if saved else -1).tolist())) > 1:
            raise ValueError(
                f"the processes do not all find the same checkpoint at {file.path}. Name a file in "
                "a folder that they share."
            )
        start = saved.start(self._original) if saved else start
        if saved and (anchor := objective.anchor) is not None:
            objective = objective.anchored(anchor.at(start.x, saved.position))
            self._setting = self._setting._replace(objective=objective)
        with flow.running(direct=True):
            if any(h is not None for h in start.matrices):
                start = start._replace(
                    matrices=self._method.layout(objective).pad_matrices(start.matrices)
                )
            if always_factors(self._setting.algorithm.solver):
                require_factor_fits(self.workspace)
            self.state = self._init(with_dtype(start._replace(x=objective.pad(start.x)), DOUBLE))
            if file and saved:
                self.state = file.restore(saved, self.state, self._original, self.workspace)
                # An earlier release kept fewer columns.
                lacking = self.history.dtype.descr[len(saved.history.dtype.descr) :]
                blanks = tuple("" if name == "phase" else np.nan for name, *_ in lacking)
                self._rows = [row + blanks for row in saved.history.tolist()]

    def iterate(self, show: Callable[[str], None]) -> Status:
        """Step until the run ends or something stops it."""
        file, shown = self._options.file, self._watch.solving
        with _deferred_interrupt() as interrupted:
            while (status := self._reason_to_stop(interrupted)) is None:
                # A step at the limit may only judge the point. One that moves is not kept.
                if file and self.state.latest.nit >= self._options.max_iterations:
                    self._save(file)
                with flow.running(direct=True):
                    state = self._step(self.state)
                if state.latest.nit > self._options.max_iterations:
                    status, file = Status.ITERATION_LIMIT, None
                    break
                self.state = state
                seconds = self._watch.solving
                is_new = self.state.latest.nit > len(self._rows)
                if is_new:
                    self._rows.append(tuple(self._entries(seconds).values()))
                if seconds - shown >= _SECONDS_BETWEEN_REPORTS:
                    show(self._summary(shown := seconds))
                if file and self._of_all(file.is_due).any():
                    self._save(file)
                if is_new and self._options.callback:
                    self._asked = _verdict_of(self._options.callback, self.state)
            show(self._summary(self._watch.solving))
            if file:
                self._save(file)
        return status

    def final_matrices(self) -> tuple[Matrices, ...] | None:
        if self.state.duals is None and not any(self._setting.algorithm.models.switching):
            return self.state.matrices
        with flow.running(direct=True):
            if self._on_host:
                return self._method.final_matrices(self._setting, self.state)
            return store.on_devices(_final_matrices, pack(self._setting), self.state)

    def fault(self, x0: np.ndarray) -> Fault | None:
        """The element that is most to blame for a stall, if one can be named."""
        (objective, algorithm, *_), state, found = self._setting, self.state, None
        if self._on_host:
            with flow.running(direct=True):
                found = diagnose(objective.around(state.point), state.point, objective.pad(x0))
        if found or state.duals is not None:
            return found
        suspect = algorithm.strategy.suspect(jax.tree.map(to_host, state.control))
        return suspect and Fault("The model is worst for {}.", *suspect)

    def _init(self, start: Start) -> State:
        if self._on_host:
            return self._method.init(self._setting, start)
        return _fetched(store.on_devices(_init, pack(self._setting), start))

    def _step(self, state: State) -> State:
        if self._on_host:
            return next_state(self._setting, state)
        return _fetched(store.on_devices(_step, pack(self._setting), state))

    def _save(self, file: Checkpoint) -> None:
        file.save(self.state, self.history, self._original, self.workspace)
        self._of_all(
            True
        )  # None goes on, perhaps to read the file, before the first has written it.

    def _reason_to_stop(self, interrupted: threading.Event) -> Status | None:
        if self.state.status != RUNNING:
            return Status(int(self.state.status))
        most, time_limit, _, _ = self._options
        reasons = {
            Status.INTERRUPTED: interrupted.is_set() or self._asked is Status.INTERRUPTED,
            Status.CALLBACK: self._asked is Status.CALLBACK,
            Status.ITERATION_LIMIT: is_at_limit(self._setting, self.state, most),
            Status.TIME_LIMIT: time_limit is not None and self._watch.solving >= time_limit,
        }
        holds = np.atleast_1d(self._of_all(list(reasons.values())).any(axis=0))
        return next((status for status, hold in zip(reasons, holds, strict=True) if hold), None)

    def _of_all(self, value: ArrayLike | list) -> np.ndarray:
        """What each of the processes that share the problem has for it."""
        if not self._together:
            return np.array([value])
        from jax.experimental import multihost_utils

        return np.asarray(multihost_utils.process_allgather(np.array(value)))

    def _summary(self, seconds: float) -> str:
        row = self._entries(seconds)
        return "  ".join(text.format(row[name]) for name, text in _SHOWN.items() if name in row)


def _init(packed: Packed[Setting], start: Start) -> State:
    return (setting := packed.unpack()).algorithm.method.init(setting, start)


def _step(packed: Packed[Setting], state: State) -> State:
    """The loop of one turn makes XLA choose the same shardings for the state before and after."""
    setting = packed.unpack()
    return flow.update_if(state.status == RUNNING, lambda state: next_state(setting, state), state)


def _final_matrices(packed: Packed[Setting], state: State) -> tuple[Matrices, ...] | None:
    return (setting := packed.unpack()).algorithm.method.final_matrices(setting, state)


def _fetched(state: State) -> State:
    """With the numbers that the driver reads on the host."""
    status, latest = jax.tree.map(to_host, (state.status, state.latest))
    return state._replace(status=status, latest=latest)


def _verdict_of(callback: Callable[[State], object], state: State) -> Status | None:
    try:
        with users_settings():
            return Status.CALLBACK if callback(state) else None
    except StopIteration:
        return Status.CALLBACK
    except KeyboardInterrupt:
        return Status.INTERRUPTED


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Let the step in progress finish after Ctrl-C. A second Ctrl-C is not deferred."""
    interrupted = threading.Event()
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupted
        return

    def defer(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, defer)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
