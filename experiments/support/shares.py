"""Where the time of a direct call goes, by sampling its stack."""

import collections
import signal
import time
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any

PARTS = "element kernels", "linear algebra", "the rest"
_SECONDS_BETWEEN_SAMPLES = 5e-4
# The solvers, and the products with the element matrices and with the Uᵢ.
_ALGEBRA = {"_solvers", "incidence.py", "hessian.py"}


def shares_of(action: Callable[[], Any]) -> list[float]:
    """Python handles a signal only once compiled code returns, so a sample stands for all the time
    since the last."""
    seconds, latest = collections.defaultdict(float), time.perf_counter()
    interval = _SECONDS_BETWEEN_SAMPLES

    def sample(_: int, frame: FrameType | None) -> None:
        nonlocal latest
        elapsed, latest = time.perf_counter() - latest, time.perf_counter()
        seconds[_part_of(frame)] += elapsed
        signal.setitimer(signal.ITIMER_REAL, interval)

    before = signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, interval)
    try:
        action()
    finally:
        interval = 0  # A sample that is still pending must not start the timer again.
        signal.setitimer(signal.ITIMER_REAL, interval)
        signal.signal(signal.SIGALRM, before)
    return [seconds[part] / sum(seconds.values()) for part in PARTS]


def _part_of(frame: FrameType | None) -> str:
    names = set()
    while frame:
        names.update(Path(frame.f_code.co_filename).parts[-2:])
        frame = frame.f_back
    return PARTS[1 if names & _ALGEBRA else 0 if "store.py" in names else 2]
