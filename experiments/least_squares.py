"""Does the default method match GTSAM on pose graphs and bundles, and NIST's certified fits?"""

import argparse
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from support import datasets
from support.harness import figure, geometric_mean, in_new_process, machine, publish, table

import psjax
from psjax._kernels.accounts import compiling_at_once

FTOL = 1e-6
# A run shorter than this is made five times, and the fastest counts.
SHORT = 2.0
HUBER = 1.0


def read(path: str) -> datasets.PoseGraph | datasets.Bundle:
    return (datasets.PoseGraph if path.endswith(".g2o") else datasets.Bundle).read(Path(path))


def timed(problem: psjax.Problem, x0: np.ndarray, **options: Any) -> dict[str, Any]:
    started = time.perf_counter()
    result = psjax.minimize(problem, x0, **options)
    seconds = time.perf_counter() - started
    return {"fun": result.fun, "nit": result.nit, "seconds": seconds, "success": result.success}


def quickest(solve: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    runs = [solve()]
    runs += [solve() for _ in range(4 * (runs[0]["seconds"] < SHORT))]
    return min(runs, key=lambda run: run["seconds"])


def by_psjax(path: str, robust: bool) -> dict[str, Any]:
    build = functools.partial(read(path).build, **{"loss": psjax.Huber(HUBER)} if robust else {})
    instance = build()
    runs = {name: timed(*instance, ftol=FTOL) for name in ("first", "second")}
    with compiling_at_once():  # Kernels that a run calls only once would take many runs to pay.
        runs["default"] = timed(*instance)
        runs["ftol"] = quickest(lambda: timed(*instance, ftol=FTOL))
    return runs | {"scalar": timed(*build(scalar=True))}


def by_gtsam(path: str, robust: bool) -> dict[str, Any]:
    from support import gtsam_peer

    data = read(path)
    if isinstance(data, datasets.PoseGraph):
        return quickest(lambda: gtsam_peer.solve_poses(data, FTOL)._asdict())
    return quickest(lambda: gtsam_peer.solve_bundle(data, FTOL, HUBER * robust)._asdict())


def race(folder: Path) -> None:
    files = sorted(folder.glob("pose-graphs/*.g2o"), key=lambda path: path.stat().st_size)
    bundles = sorted(folder.glob("bundles/*.bz2"))
    jobs = [(path, False) for path in files + bundles] + [(path, True) for path in bundles[:1]]

    def cost(run: dict[str, Any]) -> str:
        return f"{run['fun']:.9g}" + " (failed)" * (not run.get("success", True))

    def work(run: dict[str, Any]) -> str:
        return f"{run['nit']} / {figure(run['seconds'])}"

    rows, leads = [], []
    for path, robust in jobs:
        ours, theirs = (in_new_process(each, str(path), robust) for each in (by_psjax, by_gtsam))
        lead = theirs["seconds"] / ours["ftol"]["seconds"]
        leads += [lead] * (not robust)
        name = path.name.partition(".")[0].removesuffix("-pre") + ", Huber" * robust
        costs = map(cost, (theirs, ours["default"], ours["scalar"]))
        rows.append([name, *costs, work(theirs), work(ours["ftol"]), f"{lead:.1f}×"])
        rows[-1] += [ours["default"]["nit"], ours["first"]["seconds"], ours["second"]["seconds"]]
        print(rows[-1], flush=True)
    header = ["file", "f, GTSAM", "f, psjax", "f, from the scalar energy", "GTSAM", "psjax, `ftol`"]
    header += ["lead", "iterations by default", "first solve, s", "second solve, s"]
    summary = f"Without the robust run, the lead in geometric mean is {geometric_mean(leads):.1f}×."
    publish("least-squares", table(header, rows), summary, machine("gtsam", "jaxlie"))


def difference_of_covariances(path: str) -> str:
    """The largest over the free poses, with each entry relative to its two standard deviations."""
    from support import gtsam_peer

    data = datasets.PoseGraph.read(Path(path))
    result = psjax.minimize(*data.build(), hessian="gauss-newton")
    ours, theirs = result.hess_inv.blocks()[1:], gtsam_peer.covariances(data)[1:]
    deviations = np.sqrt(theirs.diagonal(axis1=1, axis2=2))
    return f"{abs((ours - theirs) / deviations[:, None] / deviations[..., None]).max():.0e}"


def marginals(folder: Path) -> None:
    paths = {name: str(folder / "pose-graphs" / f"{name}.g2o") for name in datasets.SPATIAL_GRAPHS}
    compared = functools.partial(in_new_process, difference_of_covariances, may_fail=False)
    found = [f"{compared(path)} on {name}" for name, path in paths.items()]
    publish(
        "marginals",
        "With poses on a `LieGroup` and Gauss-Newton matrices, each entry of `hess_inv.blocks()` "
        "is compared with GTSAM's `Marginals`, relative to its two standard deviations. "
        f"The largest differences are {', '.join(found)}.",
    )


def digits(found: np.ndarray, certified: np.ndarray) -> float:
    return float(-np.log10(max(abs(found / certified - 1).max(), 1e-11)))


def regressions(folder: Path) -> None:
    fits = {path.stem: datasets.Regression.read(path) for path in sorted(folder.glob("nist/*.dat"))}
    rows = []
    functions = {name: fit.plain_function() for name, fit in fits.items()}
    before = {name: jax.jit(functions[name])(fit.starts[0]) for name, fit in fits.items()}

    def plain(name: str) -> psjax.Problem:
        return psjax.Problem.from_function(functions[name], fits[name].starts[0])

    for label, build, hessian in [
        ("residuals", lambda name: fits[name].build(), "auto"),
        ("scalar elements", lambda name: fits[name].build(scalar=True), "auto"),
        ("plain functions of NumPy arrays", plain, "auto"),
        ('residuals, `"gauss-newton"`', lambda name: fits[name].build(), "gauss-newton"),
        ('residuals, `"exact"`', lambda name: fits[name].build(), "exact"),
    ]:
        runs = []
        for name, fit in fits.items():
            for start in fit.starts:
                result = psjax.minimize(build(name), start, hessian=hessian)
                runs.append((result.success, digits(result.x, fit.certified), result.nit))
        success, correct, nit = map(np.array, zip(*runs, strict=True))
        right, wrong = success & (correct >= 4), success & (correct < 4)
        counts = right.sum(), wrong.sum(), (~success).sum()
        rows.append([label, *counts, float(np.median(correct)), int(np.median(nit))])
    for name, fit in fits.items():  # Their user, who has JAX's x64 flag off, can still call them.
        assert np.isclose(functions[name](fit.starts[0].astype(np.float32)), before[name], 1e-4)

    errors = {}
    for name, fit in fits.items():
        result = psjax.minimize(fit.build(), fit.starts[1], hessian="gauss-newton")
        variance = 2 * result.fun / (len(fit.y) - len(result.x))
        errors[name] = digits(np.sqrt(variance * result.hess_inv.diagonal()), fit.standard_errors)
    worst, second = sorted(errors, key=errors.__getitem__)[:2]
    summary = (
        f"The standard errors from `hess_inv` have {errors[worst]:.1f} correct digits on {worst}, "
        f"and at least {errors[second]:.1f} on every other."
    )
    header = ["written as", "certified, with success", "success elsewhere", "failure"]
    publish("nist", table([*header, "median digits", "median iterations"], rows), summary)


def flattened(path: str) -> list[Any]:
    mesh = datasets.Mesh.read(Path(path))
    problem, start = mesh.build(), mesh.tutte()
    first, run = timed(problem, start), quickest(lambda: timed(problem, start))
    assert run["success"]
    return [len(mesh.triangles), f"{run['fun']:.9g}", run["nit"], run["seconds"], first["seconds"]]


def meshes(folder: Path) -> None:
    paths = sorted(folder.glob("meshes/*"), key=lambda path: path.stat().st_size)
    rows = [[path.stem, *in_new_process(flattened, str(path))] for path in paths]
    publish("meshes", table(["mesh", "triangles", "f", "iterations", "s", "first solve, s"], rows))


def main() -> None:
    parts = {each.__name__: each for each in (race, marginals, regressions, meshes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the data that README.md here lists")
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    arguments = parser.parse_args()
    for name in ("pose-graphs", "bundles", "nist", "meshes"):
        if not (arguments.folder / name).is_dir():
            parser.error(f"{arguments.folder} has no folder {name}; see experiments/README.md")
    for name in arguments.only:
        parts[name](arguments.folder.resolve())


if __name__ == "__main__":
    main()
