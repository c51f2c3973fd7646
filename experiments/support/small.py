"""Problems that are solved in less time than it takes to compile them."""

import functools
import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import psjax

from .applications import Instance


def decay() -> Instance:
    t = np.linspace(0, 5, 200)
    y = 3 * np.exp(-0.8 * t) + np.exp(-3 * t) + np.random.default_rng(0).normal(0, 0.01, 200)

    def misfit(p: Array, sample: tuple[Array, Array]) -> Array:
        return p[0] * jnp.exp(-p[1] * sample[0]) + p[2] * jnp.exp(-p[3] * sample[0]) - sample[1]

    group = psjax.ResidualGroup(misfit, np.tile(np.arange(4), (200, 1)), params=(t, y))
    return psjax.Problem([group], 4), np.array([2, 0.5, 2, 2.0])


def logistic_regression() -> Instance:
    rng = np.random.default_rng(0)
    signed = rng.normal(size=(500, 20)) + 0.2

    def loss(w: Array) -> Array:
        return jnp.sum(jnp.logaddexp(0, -signed @ w)) + w @ w / 2

    return psjax.Problem.from_function(loss, np.zeros(20)), np.zeros(20)


def three_variables() -> Instance:
    """Problem 63 of Hock and Schittkowski."""

    def cost(x: Array) -> Array:
        return 1000 - x[0] ** 2 - 2 * x[1] ** 2 - x[2] ** 2 - x[0] * x[1] - x[0] * x[2]

    rows = [
        psjax.ConstraintGroup(lambda x: 8 * x[0] + 14 * x[1] + 7 * x[2] - 56, [[0, 1, 2]]),
        psjax.ConstraintGroup(lambda x: x @ x - 25, [[0, 1, 2]]),
    ]
    problem = psjax.Problem([psjax.ElementGroup(cost, [[0, 1, 2]])], 3, 0, constraints=rows)
    return problem, np.full(3, 2.0)


def _built_in(name: str, n: int) -> Instance:
    case = psjax.problems.load(name, n)
    return case.problem, case.x0


PROBLEMS: dict[str, Callable[[], Instance]] = {
    "decay": decay,
    "logistic regression": logistic_regression,
    "three variables": three_variables,
} | {
    f"{name}, {n}": functools.partial(_built_in, name, n)
    for name, n in [("rosenbrock", 10), ("obstacle", 289), ("chain", 101), ("rocket", 201)]
}

_SHAPES = jnp.sin, jnp.tanh, jnp.arctan, jnp.cos, jnp.arcsinh, jnp.square


def many_formulas(count: int) -> Instance:
    """Each group has three elements and a formula of its own, as in a model that was translated."""
    groups = []
    for k, (f, g, h) in enumerate(itertools.islice(itertools.product(_SHAPES, repeat=3), count)):

        def element(y: Array, f: Callable = f, g: Callable = g, h: Callable = h) -> Array:
            return jnp.cosh(y[0] - 1) + f(y[0] * g(y[1]) + h(y[1] - y[0])) / 10

        groups.append(psjax.ElementGroup(element, (k + np.arange(3)[:, None] + [0, 1]) % count))
    return psjax.Problem(groups, count), np.zeros(count)


def contacts(count: int) -> Instance:
    """300 beads on springs, some pairs of which repel each other. It takes a few iterations."""
    n, rng = 300, np.random.default_rng(count)
    anchors = 3 * np.random.default_rng(0).normal(size=(n, 2))

    def spring(y: Array, anchor: Array) -> Array:
        return jnp.sum((y[0] - anchor) ** 2)

    def contact(y: Array) -> Array:
        return jnp.exp(-jnp.sum((y[1] - y[0]) ** 2)) / 10

    first = rng.integers(n, size=count)
    pairs = np.c_[first, (first + rng.integers(1, n, size=count)) % n]
    springs = psjax.ElementGroup(spring, np.arange(n)[:, None], params=anchors)
    return psjax.Problem([springs, psjax.ElementGroup(contact, pairs)], (n, 2)), anchors
