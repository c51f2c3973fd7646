"""Does reading an .nl file take time and memory in proportion to it, and less time than Pyomo?"""

import tempfile
import time
from pathlib import Path
from typing import Any

from support.harness import in_new_process, machine, peak_gigabytes, publish, table

ROWS = 10**4, 10**5, 10**6


def reactor(rows: int) -> Any:
    """A discretized control problem, with a named expression in each step."""
    import pyomo.environ as pyo

    model, times = pyo.ConcreteModel(), range(rows // 2)
    model.x = pyo.Var(range(len(times) + 1), initialize=1)
    model.u = pyo.Var(times, bounds=(0, 2), initialize=0.5)
    model.rate = pyo.Expression(times, rule=lambda m, k: pyo.exp(m.u[k] / 2) * m.x[k] ** 2)
    model.law = pyo.Constraint(times, rule=lambda m, k: m.x[k + 1] == m.x[k] - m.rate[k] / rows)
    model.heat = pyo.Constraint(times, rule=lambda m, k: m.rate[k] + m.u[k] <= 2 + k / rows)
    model.cost = pyo.Objective(expr=sum((m - 0.5) ** 2 + u**2 for m, u in _steps(model)))
    return model


def _steps(model: Any) -> Any:
    return zip(model.x.values(), model.u.values(), strict=False)


def by_pyomo(rows: int, file: str) -> list[float]:
    reactor(2)  # for the imports
    start = time.perf_counter()
    reactor(rows).write(file)
    return [time.perf_counter() - start, peak_gigabytes()]


def by_psjax(file: str) -> list[Any]:
    from psjax._api.constraints import members_of
    from psjax.problems import read_nl

    start = time.perf_counter()
    problem = read_nl(file).problem
    groups = len(problem.groups) + len(members_of(problem.constraints[0]))
    return [time.perf_counter() - start, peak_gigabytes(), groups]


def main() -> None:
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in ROWS:
            theirs = in_new_process(by_pyomo, rows, file := f"{folder}/model.nl")
            lines.append(
                [rows, Path(file).stat().st_size / 1e6, *theirs, *in_new_process(by_psjax, file)]
            )
    header = ["rows", "file, MB", "Pyomo, s", "GB", "`read_nl`, s", "GB", "groups"]
    publish("reading", table(header, lines), machine("pyomo"))


if __name__ == "__main__":
    main()
