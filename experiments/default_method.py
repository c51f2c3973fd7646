"""Does the default method converge with all nine methods, in fewer iterations than the preset?"""

from report_tables import reproduce
from support.harness import geometric_mean, merged, on_each_core, part_file, publish, table

from psjax import problems, study

PRESET_GTOL = 1e-6


def solve(name: str, gtol: float | None) -> str:
    path = part_file("default", name, gtol)
    limits = None if gtol is None else study.Limits(gtol=gtol)
    study.run(study.cases(name, 100), study.methods(), limits, path=path)
    return path


def main() -> None:
    names = [entry.name for entry in problems.catalogue() if entry.number]
    alike, own = (
        merged(on_each_core(solve, [[name, gtol] for name in names]), file)
        for gtol, file in ((PRESET_GTOL, "default_gtol_runs.csv"), (None, "default_runs.csv"))
    )
    preset = {(run.problem, run.method): run for _, run in reproduce(["1"])}

    def counterpart(run: study.Run) -> study.Run:
        return preset[run.problem, f"{run.method}/sbmin"]

    def solved(runs: list[study.Run]) -> str:
        return f"{sum(run.success for run in runs)} of {len(runs)}"

    def ratio(runs: list[study.Run], count: str) -> float:
        return geometric_mean(
            getattr(run, count) / getattr(counterpart(run), count) for run in runs
        )

    rows = []
    for label in [*(method.label for method in study.methods()), "all"]:
        same, stricter = ([r for r in runs if label in (r.method, "all")] for runs in (alike, own))
        rows.append(
            [label, solved(list(map(counterpart, same)))]
            + [solved(same), ratio(same, "nit"), ratio(same, "njev")]
            + [solved(stricter), ratio(stricter, "nit")]
        )
    header = [
        *("method", "preset solves", "default solves", "iterations, default over preset"),
        *("gradients, likewise", "with its own test: solves", "iterations"),
    ]
    publish("default-method", table(header, rows))


if __name__ == "__main__":
    main()
