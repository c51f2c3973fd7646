"""Once compiled, how fast is psjax beside Ipopt on large power grids and on small models?"""

import argparse
import json
import re
import time
from pathlib import Path
from statistics import median

import survey
from support.harness import RESULTS, geometric_mean, in_new_process, machine, publish, table
from support.public_sets import SETS, half

import psjax

LEAST_BUSES = 1000
# A model is small if its file is. One in this many of those is taken, in the order of their names.
SMALL_FILE, SAMPLED = 4000, 10
# A kernel is compiled within the first few solves, if that pays. The best of this many counts.
SOLVES = {"grids": 3, "models": 8}


def seconds(kind: str, folder: str, name: str) -> list[float | None]:
    """Those of psjax and of Ipopt's faster rule for μ, or None for a solver that fails."""
    makers, limit = SETS[kind]
    instance, ours, theirs = makers(Path(folder))[name](), [], {}
    problem, x0, options = instance.pose()
    for _ in range(SOLVES[kind]):
        started = time.perf_counter()
        if not psjax.minimize(problem, x0, time_limit=limit, **options).success:
            break
        ours.append(time.perf_counter() - started)

    def by_ipopt(rule: str, repeats: int) -> None:
        settings = {"mu_strategy": rule, "repeats": repeats}
        found = survey.by_ipopt(instance, min([limit, *theirs.values()]) + 1, settings)[2]
        if found["claims"]:
            theirs[rule] = min(found["seconds"], theirs.get(rule, limit))

    for rule in ("adaptive", "monotone"):
        by_ipopt(rule, 1 if kind == "grids" else SOLVES[kind])
    if theirs and kind == "grids":  # Only the faster rule is worth repeating.
        by_ipopt(min(theirs, key=theirs.__getitem__), SOLVES[kind] - 1)
    return [min(ours, default=None), min(theirs.values(), default=None)]


def chosen(folder: Path) -> dict[str, list[str]]:
    """The grids are those under their typical load."""
    grids = [re.fullmatch(r"\D+(\d+)_[a-z]+", name) for name in SETS["grids"][0](folder)]
    models = [f for f in sorted(folder.glob("models/*.nl")) if f.stat().st_size <= SMALL_FILE]
    return {
        "grids": [each[0] for each in grids if each and int(each[1]) >= LEAST_BUSES],
        "models": [file.stem for file in models[::SAMPLED]],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds models/ and power-grids/")
    folder, runs, rows = parser.parse_args().data.resolve(), {}, []
    for kind, names in chosen(folder).items():
        runs[kind] = {name: in_new_process(seconds, kind, str(folder), name) for name in names}
        for part in ("tuning", "test"):
            tried = [t or [None] * 2 for name, t in runs[kind].items() if half(name) == part]
            leads = [theirs / ours for ours, theirs in tried if ours and theirs]
            solved = " / ".join(str(sum(map(bool, each))) for each in zip(*tried, strict=True))
            figures = geometric_mean(leads), median(leads), min(leads), max(leads)
            rows.append([kind, part, len(tried), solved, *figures])
    (RESULTS / "beside-ipopt.json").write_text(json.dumps(runs, indent=1) + "\n")
    header = ["set", "half", "problems", "solved by psjax / Ipopt", "lead, geometric mean"]
    header += ["median", "least", "most"]
    publish("beside-ipopt", table(header, rows), machine("casadi"))


if __name__ == "__main__":
    main()
