"""The report's 19 problems as plain vectorized functions, the way that a user would write them."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import psjax


def tridiagonal(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.dot(jnp.arange(2, len(x) + 1), (2 * x[1:] - x[:-1]) ** 2)


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[1:] - 1) ** 2)


def surface(x: Array) -> Array:
    z = x.reshape(round(len(x) ** 0.5), -1)
    a, b = z[:-1, :-1] - z[1:, 1:], z[:-1, 1:] - z[1:, :-1]
    return jnp.mean(jnp.sqrt(1 + a.size / 2 * (a**2 + b**2)))


def boundary_value(x: Array) -> Array:
    t = jnp.linspace(0, 1, len(x))
    residuals = -jnp.diff(x, 2) + t[1] ** 2 / 2 * (x + t + 1)[1:-1] ** 3
    return residuals @ residuals


def broyden(x: Array) -> Array:
    return jnp.sum(((3 - 2 * x[1:-1]) * x[1:-1] - x[:-2] - 2 * x[2:] + 1) ** 2)


def powell(x: Array) -> Array:
    a, b, c, d = x[:-2:2], x[1:-2:2], x[2::2], x[3::2]
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def _wood(a: Array, b: Array, c: Array, d: Array) -> Array:
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return jnp.sum(valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10)


def wood(x: Array) -> Array:
    return _wood(*x.reshape(-1, 4).T)


def diagonal(x: Array) -> Array:
    return jnp.sum(x[:-2] ** 2 + 100 * x[1:-1] ** 2 + 100 * x[2:] ** 2)


def wood_bounded(x: Array) -> Array:
    return _wood(x[:-2:2], x[1:-2:2], x[2::2], x[3::2])


def mccormick(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(-1.5 * a + 2.5 * b + 1 + (a - b) ** 2 + jnp.sin(a + b))


def engvall(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3)


def freudenstein(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum((a - 13 + ((5 - b) * b - 2) * b) ** 2 + (a - 29 + ((b + 1) * b - 14) * b) ** 2)


def cube(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 3) ** 2 + (1 - x[:-1]) ** 2)


def pspdoc(x: Array) -> Array:
    return jnp.sqrt(1 + x[:-2] ** 2 + (x[1:-1] - x[2:]) ** 2).sum()


def arwhead(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)


def bdexp(x: Array) -> Array:
    pairs = x[:-2] + x[1:-1]
    return jnp.sum(pairs * jnp.exp(-x[2:] * pairs))


def nondquar(x: Array) -> Array:
    return jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4) + (x[0] - x[1]) ** 2 + (x[-2] - x[-1]) ** 2


def scattered(x: Array) -> Array:
    own, partners = np.asarray(psjax.problems.load("scattered", len(x)).problem.groups[0].indices).T
    return jnp.sum(x[own] ** 2 * jnp.exp(-x[partners]))


def bdqrtic(x: Array) -> Array:
    q = x**2
    return jnp.sum(
        (q[:-4] + 2 * q[1:-3] + 3 * q[2:-2] + 4 * q[3:-1] + 5 * q[-1]) ** 2 - 4 * x[:-4] + 3
    )


FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    entry.name: globals()[entry.name] for entry in psjax.problems.catalogue() if entry.number
}
