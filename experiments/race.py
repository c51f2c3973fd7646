"""Does the default method beat L-BFGS-B, GALAHAD's TRB and Ipopt on large problems?"""

import argparse
import contextlib
import json
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from support import other_kinds
from support.harness import RESULTS, figure, geometric_mean, in_new_process, machine, publish, table
from support.other_kinds import build
from support.peers import LIMIT, PEERS, Course, Over, is_finished
from support.shares import PARTS, shares_of

import psjax

# GALAHAD's direct mode needs these.
OPENMP = {"OMP_CANCELLATION": "TRUE", "OMP_PROC_BIND": "TRUE"}
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
# A run shorter than this is made three times, and the fastest counts.
SHORT = 3.0
# Unless --patient is given, a peer is stopped at this multiple of the fastest earlier peer's time,
# which cannot change who the fastest is.
HOPELESS = 2.0
FIXED = "pcg", "pcg-multilevel", "multifrontal"
WIDER = "beam", "block", "denoising", "allen_cahn", "bratu", "cloth", "regression", "rough"
PARTS_OF_RACE = {
    "built in, tuned": tuple(psjax.problems.LARGE),
    "others, tuned": (*WIDER, *other_kinds.TUNING),
    "test half": other_kinds.TEST,
}
FILE = RESULTS / "race.json"


def by_psjax(name: str, folder: str, device: str) -> dict[str, Any]:
    """Each solver's time to the finishing line, with the building of the problem.

    The test half gets only the default solver, and no profile.
    """
    jax.config.update("jax_default_device", jax.devices(device)[0])

    def timed(**options: Any) -> tuple[psjax.Result, float]:
        start = time.perf_counter()
        problem, x0, _ = build(name, folder)
        return psjax.minimize(problem, x0, **options), time.perf_counter() - start

    result, first = timed()
    minimum, is_tuning = build(name, folder)[2], name not in other_kinds.TEST
    minimum = result.fun if minimum is None else minimum
    run = {
        "n": result.x.size,
        "first": first,
        "minimum": minimum,
        "whole": timed()[1],
        "success": result.success,
        "shares": shares_of(timed) if is_tuning else None,
    }
    run |= {
        "nit": result.nit,
        "factorizations": result.stats.factorizations,
        "cg": result.stats.cg_iterations,
    }
    for solver in ("auto", *FIXED * is_tuning):
        # A fixed choice that is several times slower than "auto" has nothing more to tell.
        limit = LIMIT if solver == "auto" else 3 * run["auto"]
        if solver != "auto":
            result, _ = timed(solver=solver, time_limit=limit)
        finished = is_finished(result.history.fun, result.history.projected_gradient, minimum)
        if finished.any():
            steps = int(finished.argmax()) + 1
            times = [timed(solver=solver, max_iterations=steps)[1]]
            times += [
                timed(solver=solver, max_iterations=steps)[1]
                for _ in range(2 * (times[0] < SHORT / 3))
            ]
            run[solver] = min(times)
    return run


def by_peer(name: str, folder: str, peer: str, minimum: float, limit: float) -> list[float] | None:
    """Its first solve, with the compilation of its derivatives, and the fastest without that."""
    problem, x0, _ = build(name, folder)
    started = time.perf_counter()
    course = Course(problem, x0, minimum, limit)
    solve, times = PEERS[peer](course), []
    setup = time.perf_counter() - started
    while len(times) < 3 and all(seconds is not None and seconds < SHORT for seconds in times):
        course.start()
        with contextlib.suppress(Over):
            solve()
        course.end()
        times.append(course.seconds)
    return None if None in times else [setup + times[0], min(times)]


def race_peers(
    name: str, folder: str, minimum: float, order: list[str], patient: bool
) -> dict[str, Any]:
    """Each peer with one BLAS thread, and with all of them if that could make it the fastest."""
    run: dict[str, Any] = {"limits": {}}
    limit = LIMIT

    def attempt(peer: str, threads: dict[str, str]) -> list[float] | None:
        return in_new_process(
            by_peer,
            *(name, folder, peer, minimum, limit),
            timeout=min(3 * limit, LIMIT) + 10,
            environment=threads | (OPENMP if peer == "TRB, direct" else {}),
            may_fail=False,
        )

    for peer in order:
        run["limits"][peer], run[peer] = limit, attempt(peer, ONE_THREAD)
        if run[peer] and not patient:
            limit = min(limit, max(HOPELESS * run[peer][0], SHORT))
    finished = [peer for peer in order if run[peer]]
    for peer in finished:
        if run[peer][1] < HOPELESS * min(run[each][1] for each in finished):
            run[peer] = np.minimum(run[peer], attempt(peer, {}) or np.inf).tolist()
    return run


def report(runs: dict[str, dict[str, Any]]) -> None:
    def both(first: float, second: float) -> str:
        return f"{figure(first)} / {figure(second)}"

    def entry(run: dict[str, Any], peer: str) -> str:
        return both(*run[peer]) if run[peer] else f"> {figure(run['limits'][peer])}"

    def leads(run: dict[str, Any]) -> np.ndarray:
        """A peer that was stopped counts as having finished then."""
        fastest = np.min([run[peer] or [run["limits"][peer]] * 2 for peer in PEERS], axis=0)
        return fastest / [run["first"], run["auto"]]

    rows = [
        [name, r["n"], both(r["first"], r["auto"]), *(entry(r, peer) for peer in PEERS)]
        + ["{:.1f}× / {:.1f}×".format(*leads(r))]
        for name, r in runs.items()
    ]

    def summary(names: Iterable[str]) -> list[Any]:
        both = np.transpose([leads(runs[name]) for name in names if name in runs])
        first, later = ([f"{geometric_mean(each):.1f}×", (each > 1).sum()] for each in both)
        return [both.shape[1], *first, *later]

    publish("race", table(["problem", "n", "psjax", *PEERS, "lead"], rows))
    rows = [[kind, *summary(names)] for kind, names in PARTS_OF_RACE.items() if runs.keys() & names]
    header = [
        "problems",
        "number",
        "lead, first solve",
        "ahead on",
        "lead, later solve",
        "ahead on",
    ]
    publish("race-leads", table(header, rows), machine("galahad-optrove", "casadi"))

    def against_better(r: dict[str, Any]) -> str:
        return figure(r["auto"] / min(r.get(solver, np.inf) for solver in FIXED) or None)

    rows = [
        [
            name,
            r["auto"],
            *map(r.get, FIXED),
            against_better(r),
            r["whole"],
            r["nit"],
            r["factorizations"],
            r["cg"],
            " / ".join(f"{100 * share:.0f}" for share in r["shares"]),
        ]
        for name, r in runs.items()
        if r["shares"]
    ]
    header = [
        "problem",
        "auto",
        *FIXED,
        "auto over the best",
        "auto to its own end",
        "iterations",
        "factorizations",
        "CG steps",
        "% in " + " / ".join(PARTS),
    ]
    publish("auto", table(header, rows))
    plot(runs).savefig(RESULTS / "race.png", dpi=110)


def plot(runs: dict[str, dict[str, Any]]) -> Figure:
    picture = Figure(figsize=(8, 0.34 * len(runs) + 1.4), layout="constrained")
    axes = picture.subplots()
    axes.plot([run["auto"] for run in runs.values()], list(runs), "o", ms=9, label="psjax")
    axes.plot(
        [run["first"] for run in runs.values()],
        list(runs),
        "o",
        c="C0",
        mfc="none",
        label="first solve",
    )
    for i, (peer, marker) in enumerate(zip(PEERS, "s^vD", strict=True)):
        rows, colour = np.arange(len(runs)) + (i - 1.5) / 7, f"C{i + 1}"
        first, second = np.transpose([run[peer] or [np.nan] * 2 for run in runs.values()])
        axes.plot(second, rows, marker, c=colour, label=peer)
        axes.plot(first, rows, marker, c=colour, mfc="none")
        stops = [np.nan if run[peer] else run["limits"][peer] for run in runs.values()]
        axes.plot(stops, rows, "4", c=colour, ms=9)
    axes.plot([], [], "4", c="0.3", ms=9, label="not solved by then")
    axes.set(xscale="log", xlabel="seconds")
    axes.invert_yaxis()
    axes.grid(color="0.9")
    picture.legend(loc="outside upper center", ncols=4, frameon=False)
    return picture


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="run only these, and keep the others' results")
    parser.add_argument("--data", type=Path, help="the folder that holds models/, for two problems")
    parser.add_argument("--device", default="cpu", help="where psjax runs: cpu or gpu")
    parser.add_argument("--patient", action="store_true", help="give every peer the whole limit")
    arguments = parser.parse_args()
    names = arguments.problems or [name for part in PARTS_OF_RACE.values() for name in part]
    if not arguments.data and (models := [name for name in names if name in other_kinds.MODELS]):
        parser.error(f"{models[0]} needs --data; README.md here says where the files are published")
    folder = str(Path(arguments.data or "").resolve())
    earlier = json.loads(FILE.read_text()) if FILE.exists() else {}
    runs = dict(earlier) if arguments.problems else {}
    for name in ("surface", "scattered", "torsion"):  # Numba's kernels are then cached.
        psjax.minimize(*build(name)[:2])
    for name in names:
        run = in_new_process(by_psjax, name, folder, arguments.device, timeout=10 * LIMIT)
        runs[name] = run
        # The peer that was fastest last time starts, so that the others can be stopped sooner.
        times = {peer: earlier.get(name, {}).get(peer) or [np.inf] for peer in PEERS}
        run |= race_peers(
            name, folder, run["minimum"], sorted(times, key=times.__getitem__), arguments.patient
        )
        print(name, run, flush=True)
        FILE.write_text(json.dumps(runs, indent=1) + "\n")
    report(runs)


if __name__ == "__main__":
    main()
