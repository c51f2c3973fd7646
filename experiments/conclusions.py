"""Do the conclusions of the report's section 7 hold today, and under the default method?"""

from support.harness import figure, machine, merged, on_each_core, part_file, publish, table

from psjax import study

# A problem, its size and a Hessian model for each situation that the report tells apart.
SITUATIONS = {
    "convex, little fill": ("nondquar", 5000, "exact"),
    "convex, a mesh": ("surface", 961, "exact"),
    "heavy fill": ("scattered", 5000, "bfgs"),
    "indefinite models": ("surface", 961, "sr1"),
}
METHODS = [
    ("pcg", "sbmin"),
    ("multifrontal", "sbmin"),
    ("pcg", None),
    ("multifrontal", None),
    ("auto", None),
]


def solve(name: str, n: int, hessian: str) -> str:
    methods = [
        method for solver, preset in METHODS for method in study.methods(hessian, solver, preset)
    ]
    path = part_file("conclusions", name, hessian)
    study.run(study.cases(name, n), methods, path=path, repeats=2)
    return path


def main() -> None:
    parts = on_each_core(solve, list(SITUATIONS.values()))
    rows = [
        [
            f"{situation}: {name}, n = {n:,}, {hessian}",
            *(f"{figure(run.cost('seconds'))} ({run.nit:,})" for run in study.Results.read(part)),
        ]
        for (situation, (name, n, hessian)), part in zip(SITUATIONS.items(), parts, strict=True)
    ]
    merged(parts, "conclusions_runs.csv")
    header = [
        "seconds (iterations)",
        *(f"{preset or 'default'}, {solver}" for solver, preset in METHODS),
    ]
    publish("conclusions", table(header, rows), machine())


if __name__ == "__main__":
    main()
