"""What do a gradient through a solve, and a batch of solves, cost?"""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from support.harness import fastest, machine, publish, table

import psjax

BATCH = 256


def load(y: Array, force: Array) -> Array:
    return force * y[0]


def film(n: int, forces: Array, solver: str) -> Array:
    """The obstacle problem's solution under a load."""
    case = psjax.problems.load("obstacle", n)
    loads = psjax.ElementGroup(load, np.arange(n)[:, None], params=forces / n)
    problem = psjax.Problem(
        [*case.problem.groups, loads], n, case.problem.lower, case.problem.upper
    )
    return psjax.minimize(problem, case.x0, solver=solver).x


def seconds(function: Any, argument: Array) -> float:
    assert jnp.isfinite(function(argument)).all()
    return fastest(lambda: function(argument).block_until_ready(), 5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu or gpu")
    jax.config.update("jax_default_device", jax.devices(parser.parse_args().device)[0])
    jax.config.update("jax_enable_x64", True)
    rows = []
    for solver in ("auto", "pcg"):

        def loss(forces: Array, solver: str = solver) -> Array:
            return jnp.sum(film(10**4, forces, solver) ** 2)

        times = [seconds(jax.jit(f), jnp.ones(10**4)) for f in (loss, jax.grad(loss))]
        rows.append([f"Solve and gradient against the solve, n = 10,000, {solver}", *times[::-1]])

    def small(forces: Array) -> Array:
        return film(36, forces, "pcg")

    batch, one = jnp.asarray(np.random.default_rng(0).normal(size=(BATCH, 36))), jax.jit(small)
    mapped = seconds(jax.jit(jax.vmap(small)), batch)
    loops = {
        "a Python loop over the jitted solve": lambda rows: jnp.asarray(
            np.stack([one(row) for row in np.asarray(rows)])
        ),
        "a loop of direct calls": lambda rows: jnp.asarray(
            np.stack([small(row) for row in np.asarray(rows)])
        ),
    }
    rows += [
        [
            f"`vmap` over {BATCH} problems of 36 variables against {name}",
            mapped,
            seconds(loop, batch),
        ]
        for name, loop in loops.items()
    ]
    publish(
        "transformations",
        table(["", "seconds", "against", "ratio"], [[*row, row[1] / row[2]] for row in rows]),
        machine(),
    )


if __name__ == "__main__":
    main()
