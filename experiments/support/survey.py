"""Examining many problems, each with a deadline, in one worker process on each core."""

import dataclasses
import json
import multiprocessing
import multiprocessing.connection
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple


class Survey(NamedTuple):
    instances: Callable[[], dict[str, Any]]
    examine: Callable[[Any, Callable[[dict[str, Any]], None]], None]
    seconds: float  # for each problem
    file: Path


def serve(survey: Survey, core: int, line: Any) -> None:
    """A worker on one core, which answers each name with findings and then None."""
    os.sched_setaffinity(0, {core})
    import jax

    known = survey.instances()
    line.send(list(known))
    while True:
        name = line.recv()
        try:
            survey.examine(
                known[name],
                lambda found: line.send(json.loads(json.dumps(found, default=lambda a: a.item()))),
            )
        except Exception as error:
            line.send({"error": f"{type(error).__name__}: {error}"[:200]})
        jax.clear_caches()
        line.send(None)


@dataclasses.dataclass
class Worker:
    survey: Survey
    core: int
    name: str | None = None
    deadline: float = float("inf")

    def start(self) -> None:
        self.line, theirs = multiprocessing.Pipe()
        self.process = multiprocessing.get_context("spawn").Process(
            target=serve, args=(self.survey, self.core, theirs), daemon=True
        )
        self.process.start()
        theirs.close()


def run_all(survey: Survey, runs: dict[str, Any], wanted: list[str]) -> None:
    """One problem at a time on each core. A worker that overruns or dies is replaced."""
    workers, pending, partial = (
        [Worker(survey, core) for core in sorted(os.sched_getaffinity(0))],
        None,
        {},
    )
    for worker in workers:
        worker.start()
    while workers:
        ready = multiprocessing.connection.wait([worker.line for worker in workers], timeout=1)
        for worker in list(workers):
            try:
                if worker.line not in ready and time.monotonic() < worker.deadline:
                    continue
                message, alive = (
                    (worker.line.recv(), True) if worker.line in ready else (None, False)
                )
            except EOFError:
                message, alive = None, False
            if isinstance(message, dict):
                partial[worker.name] |= message
                continue
            if pending is None:
                assert message, "the problems did not load"
                pending = wanted or [name for name in message if name not in runs]
            if worker.name is not None:
                runs[worker.name] = partial.pop(worker.name) | (
                    {} if alive else {"error": "out of time or memory"}
                )
                survey.file.write_text(
                    "{\n"
                    + ",\n".join(f"{json.dumps(k)}: {json.dumps(runs[k])}" for k in sorted(runs))
                    + "\n}\n"
                )
            worker.name, worker.deadline = None, float("inf")
            if not alive or not pending:
                worker.process.kill()
            if not pending:
                workers.remove(worker)
            elif not alive:
                worker.start()
            else:
                worker.name, worker.deadline = (
                    pending.pop(0),
                    time.monotonic() + survey.seconds,
                )
                partial[worker.name] = {}
                worker.line.send(worker.name)
