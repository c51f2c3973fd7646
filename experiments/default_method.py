"""Does the default method converge with all nine methods, in fewer iterations than the preset?"""

from report_tables import reproduce
from support.harness import geometric_mean, merged, on_each_core, part_file, publish, table

from psjax import problems, study


def solve(name: str) -> str:
    study.run(study.cases(name, 100), study.methods(), path=part_file("default", name))
    return part_file("default", name)


def main() -> None:
    names = [[entry.name] for entry in problems.catalogue() if entry.number]
    ours = merged(on_each_core(solve, names), "default_runs.csv")
    preset = {(run.problem, run.method): run for _, run in reproduce(["1"])}
    rows = []
    for label in [*(method.label for method in study.methods()), "all"]:
        runs = ours if label == "all" else ours.where(method=label)
        pairs = [(run, preset[run.problem, f"{run.method}/sbmin"]) for run in runs]
        solved = [f"{sum(pair[side].success for pair in pairs)} of {len(pairs)}" for side in (0, 1)]
        rows.append(
            [
                label,
                *solved,
                *(
                    geometric_mean(getattr(a, count) / getattr(b, count) for a, b in pairs)
                    for count in ("nit", "njev")
                ),
            ]
        )
    publish(
        "default-method",
        table(
            [
                "method",
                "default solves",
                "preset solves",
                "iterations, default over preset",
                "gradients, likewise",
            ],
            rows,
        ),
    )


if __name__ == "__main__":
    main()
