"""What the experiment scripts share: fresh processes, and tables that go into the manual."""

import json
import os
import queue
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

EXPERIMENTS = Path(__file__).parent.parent
RESULTS = EXPERIMENTS / "results"
DOCS = EXPERIMENTS.parent / "docs"
PARTS = EXPERIMENTS.parent / "psjax-results" / "parts"
_ANSWER = "answer: "


def in_new_process(
    function: Callable[..., Any],
    *arguments: Any,
    timeout: float | None = None,
    environment: Mapping[str, str] | None = None,
    may_fail: bool = True,
) -> Any:
    """`function(*arguments)` in a process of its own; None if that fails or runs out of time.

    Each library then has its own threads and memory. The function belongs to a script in the
    experiments folder, and its arguments and result travel as JSON.
    """
    module = Path(function.__code__.co_filename).stem
    code = (
        f"import json, sys, {module};"
        f"answer = {module}.{function.__name__}(*json.loads(sys.argv[1]));"
        f"print('\\n{_ANSWER}' + json.dumps(answer, default=lambda number: number.item()))"
    )
    command = [sys.executable, "-c", code, json.dumps(arguments)]
    settings = os.environ | dict(environment or {})
    try:
        done = subprocess.run(
            command,
            cwd=EXPERIMENTS,
            env=settings,
            timeout=timeout,
            capture_output=True,
            text=True,
        )
    except subprocess.TimeoutExpired:
        return None
    answers = [
        line.removeprefix(_ANSWER) for line in done.stdout.splitlines() if line.startswith(_ANSWER)
    ]
    if not answers:
        complaint = (
            f"{function.__name__}{arguments} ended with {done.returncode}:\n{done.stderr[-2000:]}"
        )
        if not may_fail and done.returncode == 1:  # An exception, and not a crash of a library.
            raise RuntimeError(complaint)
        print(complaint, file=sys.stderr)
    return json.loads(answers[-1]) if answers else None


def on_each_core(function: Callable[..., Any], jobs: Sequence[Sequence[Any]]) -> list[Any]:
    """`function(*job)` for each job, in new processes that have one core each."""
    cores: queue.SimpleQueue[int] = queue.SimpleQueue()
    for core in os.sched_getaffinity(0):
        cores.put(core)
    # Splitting a program to compile it in parallel only adds work on one core.
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_parallel_codegen_split_count=1"

    def run(job: Sequence[Any]) -> Any:
        core = cores.get()
        try:
            os.sched_setaffinity(0, {core})  # of this thread, and so of the process that it starts
            return in_new_process(function, *job, environment={"XLA_FLAGS": flags.strip()})
        finally:
            cores.put(core)

    with ThreadPoolExecutor(cores.qsize()) as pool:
        return list(pool.map(run, jobs))


def merged(parts: Sequence[str], name: str) -> Any:
    """Several studies' files as one. The parts are removed, so the next run starts afresh."""
    from psjax import study

    results = study.Results(run for part in parts for run in study.Results.read(part))
    results.write(RESULTS / name)
    for part in parts:
        Path(part).unlink()
    return results


def part_file(*words: Any) -> str:
    """Where one job of an experiment saves its study, so that an interrupted experiment resumes."""
    PARTS.mkdir(parents=True, exist_ok=True)
    return str(PARTS / ("-".join(map(str, words)) + ".csv"))


def fastest(action: Callable[[], Any], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_gigabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Unlike getrusage, this does not start from the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def figure(value: float | None) -> str:
    """Two or three significant digits, or a dash."""
    if value is None or not np.isfinite(value):
        return "–"
    return (
        f"{value:,.0f}"
        if abs(value) >= 100
        else f"{value:#.3g}"
        if abs(value) >= 1
        else f"{value:#.2g}"
    )


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        if value is None or isinstance(value, float):
            return figure(value)
        return (
            f"{value:,}" if isinstance(value, int | np.integer) else str(value).replace("|", "\\|")
        )

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def publish(name: str, *parts: str) -> None:
    """Print a result, and put it between `<!-- name -->` and `<!-- /name -->` in the pages."""
    text = "\n\n".join(parts)
    print(text, end="\n\n")
    between = re.compile(f"(?<=<!-- {name} -->\n).*?(?=<!-- /{name} -->)", re.DOTALL)
    for page in (*DOCS.glob("*.md"), *RESULTS.glob("*.md")):
        old = page.read_text(encoding="utf-8")
        if between.search(old):
            page.write_text(between.sub(lambda _: text + "\n", old), encoding="utf-8")


def machine(*peers: str) -> str:
    from importlib.metadata import version

    from psjax.study._machine import hardware, versions

    return (
        f"Measured on {hardware()}, with "
        + ", ".join([versions(), *(f"{p} {version(p)}" for p in peers)])
        + "."
    )
