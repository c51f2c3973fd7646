"""Seeded random problems of a few fixed shapes, each with its objective written out in full."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.tree_util import Partial

import psjax


def wavy(y, weight):
    return weight * jnp.sin(y.ravel()[0] * y.ravel()[-1]) + jnp.sum(jnp.cos(y + weight)) ** 2


def convex(y, weight):
    return jnp.sqrt(1 + jnp.sum((y - weight) ** 2)) + jnp.sum((y + weight) ** 4) / 20


def anchor(y, target):
    return jnp.sum((y - target) ** 2) / 4


# (elements, nodes read, rows of the transform or None, whether each element has its own)
LAYOUTS = {
    "plain": (9, 3, None, False),
    "shared transform": (9, 3, 2, False),
    "own transforms": (7, 4, 2, True),
    "long": (2, 40, 2, False),
    "large": (2, 18, None, False),
}


class Drawn(NamedTuple):
    problem: psjax.Problem
    f: object
    x: np.ndarray


@functools.cache
def partial_sum(fn):
    def f(matrices, indices, weights, targets, x):
        terms = jax.vmap(lambda u, rows, w: fn(u @ x[rows], w))(matrices, indices, weights)
        return terms.sum() + jnp.sum((x.T - targets) ** 2) / 4

    return f


@jax.jit
def _derivatives(f, x):
    return f(x), jax.grad(f)(x), jax.hessian(f)(x).reshape(x.size, x.size)


def derivatives(f, x):
    """The value, gradient and dense Hessian by autodiff of the summed function, not by psjax."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, _derivatives(f, x))


def draw(seed, layout, *, fn=wavy, width=None, nodes=45, repeats=False, boxed=False):
    rng = np.random.default_rng(seed)
    m, k, r, own = LAYOUTS[layout]
    shape = (nodes,) if width is None else (nodes, width)
    indices = np.array([rng.choice(nodes, k, replace=False) for _ in range(m)])
    if repeats:
        indices[0, -1] = indices[0, 0]
    transform = None if r is None else rng.normal(size=(m, r, k) if own else (r, k)) / np.sqrt(k)
    weights, targets = rng.normal(size=m), rng.normal(size=nodes)
    lower = upper = None
    if boxed:
        lower = np.where(rng.random(shape) < 0.3, -np.inf, rng.uniform(-1, 0.5, shape))
        gap = rng.choice([0, 1e-3, 0.5, 2, np.inf], shape)
        upper = np.where(np.isfinite(lower), lower, -0.2) + gap
    groups = [
        psjax.ElementGroup(fn, indices, params=weights, transform=transform),
        psjax.ElementGroup(anchor, np.arange(nodes)[:, None], params=targets),
    ]
    matrices = np.broadcast_to(np.eye(k) if r is None else transform, (m, r or k, k))

    f = Partial(partial_sum(fn), matrices, indices, weights, targets)
    return Drawn(psjax.Problem(groups, shape, lower, upper), f, rng.normal(size=shape))


def projected_gradient(drawn, x):
    gradient = derivatives(drawn.f, x)[1]
    return np.linalg.norm(np.clip(x - gradient, drawn.problem.lower, drawn.problem.upper) - x)


def random_matrix(kind, n, density, rng):
    a = sp.random_array((n, n), density=density, rng=rng, data_sampler=rng.normal).toarray()
    if kind == "definite":
        return a @ a.T + 0.1 * np.eye(n)
    if kind == "indefinite":
        return a + a.T + np.diag(rng.normal(size=n) * rng.choice([1e-6, 1], n))
    if kind == "zero diagonal":
        return np.triu(a, 1) + np.triu(a, 1).T
    # Small integers keep the rank exact.
    b = np.sign(a[:, : max(n // 2, 1)]) * rng.integers(1, 3)
    signs = np.ones(b.shape[1]) if kind == "semidefinite" else rng.choice([-1, 1], b.shape[1])
    return b * signs @ b.T


def dense_inertia(dense):
    """None if an eigenvalue is too small to call."""
    eigenvalues = np.linalg.eigvalsh(dense)
    size = abs(eigenvalues) / max(abs(eigenvalues).max(initial=0), 1e-300)
    if ((size > 2e-15) & (size < 1e-7)).any():
        return None
    signs = np.sign(eigenvalues) * (size >= 1e-7)
    return tuple(int((signs == sign).sum()) for sign in (1, -1, 0))
