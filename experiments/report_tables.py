"""Do Tables 1 to 8 of the 1988 report come out again? An interrupted run resumes."""

import argparse
import csv
from collections import defaultdict
from pathlib import Path
from typing import Any

from support.harness import RESULTS, publish, table

from psjax import problems, study

PUBLISHED = Path(__file__).parent / "data" / "report_tables.csv"
RUNS, SIDE_BY_SIDE = RESULTS / "report_runs.csv", RESULTS / "report_tables.md"
# The report's own iteration limit.
LIMITS = study.Limits(max_iterations=10_000)
# The tolerance that its counts suggest that it used.
LOOSER = 1e-5

Pair = tuple[dict[str, str], study.Run]


def reproduce(tables: list[str] | None = None, solve: bool = True) -> list[Pair]:
    """Each published row with our run of it."""
    with PUBLISHED.open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if not tables or row["table"] in tables]

    def key(row: dict[str, str]) -> tuple[int, int, int]:
        return int(row["problem"]), int(row["n"]), int(row["start"])

    if solve:  # In this order a second start finds its solver compiled.
        cases = [case for each in sorted(set(map(key, rows))) for case in study.cases(*each)]
        study.run(cases, study.methods(preset="sbmin"), LIMITS, path=RUNS)
    runs = {
        (problems.find(run.problem).number, run.n, run.start, run.method): run
        for run in study.Results.read(RUNS)
    }
    pairs = [
        (row, runs.get((*key(row), f"{row['hessian']}/{row['solver']}/sbmin"))) for row in rows
    ]
    return [(row, run) for row, run in pairs if run is not None]


def is_comparable(row: dict[str, str]) -> bool:
    return not row["note"] and problems.find(int(row["problem"])).source != "stand-in"


def is_within(row: dict[str, str], run: study.Run, factor: float, tolerance: float = 0) -> bool:
    """With a tolerance, for the iterations that the run took to first come under it."""
    iterations = next((nit for nit, _, norm in run.trace if norm < tolerance), run.nit or 0)
    fewer, more = sorted([iterations, int(row["iterations"])])
    return more <= factor * fewer or more - fewer <= 2


def line(row: dict[str, str], run: study.Run) -> list[Any]:
    def both(ours: Any, column: str) -> str:
        return f"{ours} ({row[column] or '–'})"

    systems = both(run.cg_iterations, "cg_iterations")
    if row["solver"] == "multifrontal":
        fill = both("–" if run.fill_ratio is None else f"{run.fill_ratio:.2f}", "fill_ratio")
        systems = ", ".join(
            [
                *(
                    both(getattr(run, name), name)
                    for name in ("positive_definite", "negative_curvature")
                ),
                fill,
            ]
        )
    notes = [f"report: {row['note']}"] * bool(row["note"]) + [
        f"ours: {run.status} at {run.projected_gradient:.0e}"
    ] * (not run.success)
    counts = both(run.nit, "iterations"), both(run.njev, "gradients"), systems
    return [
        row["problem"],
        run.n,
        run.start,
        f"{row['hessian']}/{row['solver']}",
        *counts,
        "; ".join(notes),
    ]


def report(pairs: list[Pair]) -> None:
    header = [
        "problem",
        "n",
        "start",
        "method",
        "iterations",
        "gradients",
        "CG steps, or definite, indefinite, fill",
        "note",
    ]
    by_table = defaultdict(list)
    for row, run in pairs:
        by_table[row["table"]].append((row, run))
    pages = [
        f"## Table {number}\n\n{table(header, [line(*pair) for pair in rows])}"
        for number, rows in by_table.items()
    ]
    SIDE_BY_SIDE.write_text(
        "\n\n".join(["# Our counts, with the report's in brackets", *pages]) + "\n",
        encoding="utf-8",
    )

    agreement = []
    for number, rows in (by_table | {"all": pairs}).items():
        rows = [pair for pair in rows if is_comparable(pair[0])]
        counts = [
            sum(is_within(*pair, factor, tolerance) for pair in rows)
            for tolerance in (0, LOOSER)
            for factor in (1.5, 3)
        ]
        agreement.append([number, len(rows), *(f"{count / len(rows):.0%}" for count in counts)])
    fills = [
        run.fill_ratio / float(row["fill_ratio"])
        for row, run in pairs
        if row["problem"] == "11" and row["fill_ratio"]
    ]
    fill = (
        f"On problem 11 our fill is {min(fills):.2f} to {max(fills):.2f} times the report's."
        if fills
        else ""
    )
    publish(
        "agreement",
        table(
            ["table", "rows", "within 1.5×", "within 3×", "stopping at 10⁻⁵: 1.5×", "3×"], agreement
        ),
        fill,
    )
    publish(
        "far-off",
        table(
            header,
            [line(*pair) for pair in pairs if is_comparable(pair[0]) and not is_within(*pair, 3)],
        ),
    )
    publish(
        "preset-failures",
        table(header, [line(*pair) for pair in by_table["1"] if not pair[1].success]),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", nargs="+", choices=list("12345678"), help="run only these")
    parser.add_argument("--afresh", action="store_true", help="discard the saved runs first")
    arguments = parser.parse_args()
    if arguments.afresh:
        RUNS.unlink(missing_ok=True)
    reproduce(arguments.table)
    report(reproduce(solve=False))


if __name__ == "__main__":
    main()
