"""Doing tasks on many problems, each with a deadline, in one worker process on each core."""

import dataclasses
import json
import multiprocessing
import multiprocessing.connection
import os
import re
import resource
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

Tell = Callable[[dict[str, Any]], None]
# For each problem and each task, what was found.
Runs = dict[str, dict[str, dict[str, Any]]]
# The workers divide this share of the machine's memory, so that one problem cannot stop the others.
MEMORY_SHARE = 0.75


class Survey(NamedTuple):
    """Its functions go to the workers, so they must be ones that can be pickled.

    Attributes:
        instances: Gives, by name, a function that makes each problem.
        examine: Does on a problem what a task's text says, and tells each finding at once.
        tasks: By name, a text that defines each. A saved run with another text is done again.
        seconds: For each task. A worker that takes longer, or dies, is replaced.
    """

    instances: Callable[[], dict[str, Callable[[], Any]]]
    examine: Callable[[Any, str, Tell], None]
    tasks: dict[str, str]
    seconds: float
    file: Path

    def saved(self) -> Runs:
        return json.loads(self.file.read_text()) if self.file.exists() else {}

    def save(self, runs: Runs) -> None:
        lines = (f"{json.dumps(name)}: {json.dumps(runs[name])}" for name in sorted(runs))
        (part := self.file.with_suffix(".part")).write_text("{\n" + ",\n".join(lines) + "\n}\n")
        part.replace(self.file)


def serve(survey: Survey, workers: int, line: Any) -> None:
    """One of this many workers. It answers each task with findings and then None."""
    import jax

    from psjax._kernels import store
    from psjax._system.memory import total_memory

    allowed = int(MEMORY_SHARE * total_memory() / workers)
    resource.setrlimit(resource.RLIMIT_DATA, (allowed, allowed))

    def tell(found: dict[str, Any]) -> None:
        line.send(json.loads(json.dumps(found, default=lambda a: a.item())))

    known, latest, instance = survey.instances(), None, None
    line.send(list(known))
    while True:
        name, task = line.recv()
        try:
            if name != latest:  # What is compiled must not depend on the problems before.
                jax.clear_caches()
                store._store.clear()
                instance, latest = known[name](), name
            survey.examine(instance, survey.tasks[task], tell)
        except Exception as error:
            without_folders = re.sub(r"(?<!\S)/\S*/", "", str(error))
            tell({"error": f"{type(error).__name__}: {without_folders}"[:200]})
        line.send(None)


@dataclasses.dataclass
class Worker:
    survey: Survey
    core: int
    jobs: list[tuple[str, str]] = dataclasses.field(default_factory=list)  # of one problem
    found: dict[str, Any] | None = None  # in the first of them, once that has begun
    deadline: float = float("inf")

    def start(self) -> None:
        """It inherits its one core, so that BLAS starts no threads that would compete for it."""
        (self.line, theirs), cores = multiprocessing.Pipe(), os.sched_getaffinity(0)
        self.process = multiprocessing.get_context("spawn").Process(
            target=serve, args=(self.survey, len(cores), theirs), daemon=True
        )
        os.sched_setaffinity(0, {self.core})
        try:
            self.process.start()
        finally:
            os.sched_setaffinity(0, cores)
        theirs.close()

    def begin(self) -> None:
        self.found = {"task": self.survey.tasks[self.jobs[0][1]]}
        self.deadline = time.monotonic() + self.survey.seconds
        self.line.send(self.jobs[0])

    def message(self) -> tuple[Any, bool]:
        """And whether it is still alive."""
        try:
            return (self.line.recv(), True) if self.line.poll() else (None, False)
        except EOFError:
            return None, False


def run_all(survey: Survey, wanted: Collection[str] = (), again: Collection[str] = ()) -> Runs:
    """The tasks that are not yet saved, or are to be done `again`; on all problems by default."""
    runs, pending = survey.saved(), None

    def jobs_of(name: str) -> list[tuple[str, str]]:
        done = {task: run["task"] for task, run in runs.get(name, {}).items() if task not in again}
        return [(name, task) for task, text in survey.tasks.items() if done.get(task) != text]

    workers = [Worker(survey, core) for core in sorted(os.sched_getaffinity(0))]
    for worker in workers:
        worker.start()
    while workers:
        ready = multiprocessing.connection.wait([worker.line for worker in workers], timeout=1)
        for worker in [w for w in workers if w.line in ready or time.monotonic() > w.deadline]:
            message, is_alive = worker.message()
            if worker.found is None:
                assert message, "the problems did not load"
                chosen = [name for name in message if not wanted or name in wanted]
                pending = list(filter(None, map(jobs_of, chosen))) if pending is None else pending
            elif isinstance(message, dict):
                worker.found |= message
                continue
            else:
                (name, task), lost = worker.jobs.pop(0), {"error": "out of time or memory"}
                runs.setdefault(name, {})[task] = worker.found | ({} if is_alive else lost)
                worker.found, worker.deadline = None, float("inf")
                survey.save(runs)
            worker.jobs = worker.jobs or (pending.pop(0) if pending else [])
            if worker.jobs and is_alive:
                worker.begin()
                continue
            worker.process.kill()
            worker.start() if worker.jobs else workers.remove(worker)
    return runs
