"""How long do a first solve and two of the report's larger problems take, in a new process?"""

import time
from typing import Any

from common import in_new_process, machine, peak_gigabytes, publish, table

CASES = [("surface", 100), ("surface", 4_900), ("bdqrtic", 100_000)]


def solve(name: str, n: int, preset: str | None) -> list[Any]:
    start = time.perf_counter()
    import psjax

    ends = []
    for _ in range(2):
        case = psjax.problems.load(name, n)
        result = psjax.minimize(case.problem, case.x0, solver="multifrontal", preset=preset)
        ends.append(time.perf_counter())
    return [str(result.status), result.nit, ends[0] - start, ends[1] - ends[0], peak_gigabytes()]


def main() -> None:
    in_new_process(solve, "surface", 100, "sbmin")  # The kernels are then cached.
    rows = [
        [name, n, preset or "default", *in_new_process(solve, name, n, preset)]
        for name, n in CASES
        for preset in ("sbmin", None)
    ]
    header = ["problem", "n", "method", "status", "iterations", "first, s", "again, s", "peak GB"]
    publish("first-solves", table(header, rows), machine())


if __name__ == "__main__":
    main()
