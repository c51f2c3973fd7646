"""How much faster is a lattice of unit spins on a `Sphere` than with a row for each norm?"""

import runpy
import time
from typing import Any

import numpy as np
from jaxtyping import Array
from support.harness import DOCS, in_new_process, machine, publish, table

import psjax

SIDE, LIMIT = 320, 120
SITES = np.arange(SIDE**2).reshape(SIDE, SIDE)

Magnet = tuple[list[psjax.ElementGroup], np.ndarray]


def in_field(spins: Array, field: Array) -> Array:
    return -spins[0] @ field


def exchange(spins: Array) -> Array:
    return -spins[0] @ spins[1]


def ferromagnet() -> Magnet:
    """In a field with a random part, from spins that point anywhere."""
    fields, start = np.random.default_rng(0).normal(size=(2, SITES.size, 3))
    bonds = np.vstack([np.c_[SITES.ravel(), np.roll(SITES, -1, axis).ravel()] for axis in (0, 1)])
    field = psjax.ElementGroup(in_field, SITES.reshape(-1, 1), params=0.3 * fields + [0, 0, 0.2])
    return [psjax.ElementGroup(exchange, bonds), field], start


def skyrmions() -> Magnet:
    """The manual's chiral magnet, from a hundred noisy copies of a small relaxed texture."""
    example, side = runpy.run_path(str(DOCS / "examples" / "spin_texture.py")), SIDE // 10
    tile = example["run"](side)[0].x.reshape(side, side, 3)
    spins = np.tile(tile, (10, 10, 1)).reshape(-1, 3)
    return example["lattice"](SIDE), spins + 0.2 * np.random.default_rng(0).normal(size=spins.shape)


MAGNETS = {each.__name__: each for each in (ferromagnet, skyrmions)}


def solve(name: str, on_sphere: bool) -> list[Any]:
    """Its f, its iterations and its seconds, after a few iterations have compiled everything."""
    groups, x0 = MAGNETS[name]()
    x0 /= np.linalg.norm(x0, axis=1, keepdims=True)
    norms = psjax.ConstraintGroup(lambda y: y[0] @ y[0] - 1, SITES.reshape(-1, 1))
    statement: Any = {"manifold": psjax.Sphere()} if on_sphere else {"constraints": [norms]}
    psjax.minimize(psjax.Problem(groups, x0.shape, **statement), x0, max_iterations=3)
    started = time.perf_counter()
    result = psjax.minimize(psjax.Problem(groups, x0.shape, **statement), x0, time_limit=LIMIT)
    fun = f"{result.fun:.9g}" + f" (`{result.status}`)" * (not result.success)
    return [fun, result.nit, time.perf_counter() - started]


def main() -> None:
    rows = []
    for name in MAGNETS:
        ours, theirs = (in_new_process(solve, name, on_sphere) for on_sphere in (True, False))
        rows.append([name, *ours, *theirs, f"{theirs[-1] / ours[-1]:.1f}×"])
    header = ["magnet", "f, on `Sphere()`", "iterations", "s", "f, with rows", "iterations", "s"]
    publish("spins", table([*header, "lead"], rows), machine())


if __name__ == "__main__":
    main()
