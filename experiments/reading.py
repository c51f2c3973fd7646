"""Does reading an .nl file take time and memory in proportion to it, and less time than Pyomo?"""

import itertools
import tempfile
import time
from pathlib import Path
from typing import Any

from support.harness import in_new_process, machine, peak_gigabytes, publish, table

ROWS = 10**5, 10**6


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


def smoothing(rows: int) -> Any:
    """A least sum of squares under linear rows of five entries, which Pyomo writes fastest."""
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(rows + 4), bounds=(0, None))
    model.window = pyo.Constraint(
        range(rows), rule=lambda m, k: sum((j + 1) / 7 * m.x[k + j] for j in range(5)) >= k / rows
    )
    model.cost = pyo.Objective(expr=sum(x**2 for x in model.x.values()))
    return model


MODELS = {"nonlinear": reactor, "linear": smoothing}


def by_pyomo(kind: str, rows: int, file: str) -> list[float]:
    MODELS[kind](2)  # for the imports
    start = time.perf_counter()
    MODELS[kind](rows).write(file)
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
        for kind, rows in itertools.product(MODELS, ROWS):
            theirs = in_new_process(by_pyomo, kind, rows, file := f"{folder}/model.nl")
            size = Path(file).stat().st_size / 1e6
            lines.append([kind, rows, size, *theirs, *in_new_process(by_psjax, file)])
    header = ["kind", "rows", "file, MB", "Pyomo, s", "GB", "`read_nl`, s", "GB", "groups"]
    publish("reading", table(header, lines), machine("pyomo"))


if __name__ == "__main__":
    main()
