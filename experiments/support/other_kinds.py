"""Twelve problems of kinds that the others lack. Only the tuning half may be profiled.

Two of them, `crystal` and `p_laplacian`, are written in applications.py.
"""

import functools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.spatial import Delaunay

import psjax
from psjax import ElementGroup, Problem

from . import applications
from .applications import Instance, triangles_of


def _hub_edges(nodes: int, count: int, seed: int) -> np.ndarray:
    """A ring, and edges whose one end follows a power law, so that a few nodes have thousands."""
    rng, ring = np.random.default_rng(seed), np.arange(nodes)
    weights = (1.0 + ring) ** -0.8
    ends = np.c_[
        rng.choice(nodes, count, p=weights / weights.sum()), rng.integers(nodes, size=count)
    ]
    edges = np.r_[np.c_[ring, np.roll(ring, 1)], ends[ends[:, 0] != ends[:, 1]]]
    return rng.permutation(nodes)[edges]


def hubs(nodes: int = 50_000) -> Instance:
    """Labels that are known at one node in 50 spread over a graph, with a robust penalty."""
    rng = np.random.default_rng(1)
    known = rng.choice(nodes, (nodes // 50, 1), replace=False)
    groups = [
        ElementGroup(
            lambda y: jnp.sqrt(0.01 + y[0] ** 2),
            _hub_edges(nodes, 3 * nodes, 0),
            transform=[[1, -1]],
        ),
        ElementGroup(
            lambda y, to: 10 * (y[0] - to) ** 2, known, params=rng.normal(size=len(known))
        ),
    ]
    return Problem(groups, nodes), np.zeros(nodes)


def ratings(players: int = 40_000) -> Instance:
    """Bradley and Terry's model of who wins a game, with a weak prior on each strength."""
    rng, games = np.random.default_rng(2), _hub_edges(players, 8 * players, 3)
    strengths = rng.normal(size=players)
    is_upset = rng.logistic(size=len(games)) > strengths[games] @ [1, -1]
    games = np.where(is_upset[:, None], games[:, ::-1], games)
    groups = [
        ElementGroup(lambda y: jnp.logaddexp(0, -y[0]), games, transform=[[1, -1]]),
        ElementGroup(lambda y: 0.01 * y[0] ** 2, np.arange(players)[:, None]),
    ]
    return Problem(groups, players), np.zeros(players)


@functools.cache
def _unstructured(side: int, dimensions: int) -> tuple[np.ndarray, ...]:
    """Delaunay's mesh of jittered points in the unit cube, with nodes and cells in random order.

    It gives the places, the cells, the matrices that take a gradient, and the cells' volumes. It is
    kept, since a mesh is a user's input and no part of any solver's time.
    """
    rng = np.random.default_rng(4)
    places = rng.permutation(np.indices((side,) * dimensions).reshape(dimensions, -1).T)
    is_inner = (places > 0) & (places < side - 1)
    places = (places + is_inner * rng.uniform(-0.35, 0.35, places.shape)) / (side - 1)
    cells = rng.permutation(Delaunay(places).simplices)
    corners = np.c_[places, np.ones(len(places))][cells]
    volumes = abs(np.linalg.det(corners)) / np.prod(range(1, dimensions + 1))
    kept = volumes > 0.01 * volumes.mean()
    return places, cells[kept], np.linalg.inv(corners[kept])[:, :-1], volumes[kept]


def membrane(side: int = 220) -> Instance:
    """A soap film under pressure, on a wavy frame and over a dome."""
    places, cells, gradients, areas = _unstructured(side, 2)
    groups = [
        ElementGroup(
            lambda g, a: a * jnp.sqrt(1 + g @ g), cells, params=areas, transform=gradients
        ),
        ElementGroup(lambda u: 2 * u[0] / side**2, np.arange(side**2)[:, None]),
    ]
    rim = np.isin(places, (0, 1)).any(axis=1)
    dome = 0.1 - 2 * ((places - [0.4, 0.6]) ** 2).sum(axis=1)
    frame = 0.1 * np.sin(2 * np.pi * places.sum(axis=1))
    return Problem(groups, side**2, dome, fixed=rim), np.maximum(rim * frame, dome)


def _screened(u: Array, charge: Array, volume: float) -> Array:
    return volume * (10 * jnp.cosh(u[0]) - charge * u[0])


def electrolyte(side: int = 32) -> Instance:
    """The Poisson-Boltzmann energy of two charged clouds, on tetrahedra."""
    places, cells, gradients, volumes = _unstructured(side, 3)
    clouds = [np.exp(-60 * ((places - centre) ** 2).sum(axis=1)) for centre in (0.35, 0.65)]
    nodes, charges = np.arange(side**3)[:, None], 2000 * (clouds[0] - clouds[1] / 2)
    groups = [
        ElementGroup(lambda g, v: v * (g @ g) / 2, cells, params=volumes, transform=gradients),
        ElementGroup(_screened, nodes, params=charges, args=1 / side**3),
    ]
    return Problem(groups, side**3, fixed=np.isin(places, (0, 1)).any(axis=1)), np.zeros(side**3)


def _stars(side: int) -> np.ndarray:
    """Each node of a periodic square, and its four neighbours."""
    nodes = np.arange(side**2).reshape(side, side)
    around = [np.roll(nodes, way, axis) for axis in (0, 1) for way in (1, -1)]
    return np.stack([nodes, *around], axis=-1).reshape(-1, 5)


def plate(side: int = 160) -> Instance:
    """A clamped plate under a load, which also stretches as it bends."""
    places, h = np.indices((side, side)).reshape(2, -1), 1 / (side - 1)
    depth = np.minimum(places, side - 1 - places).min(axis=0)
    bending, slopes = [[-4, 1, 1, 1, 1]], [[-1, 1, 0], [-1, 0, 1]]
    groups = [
        ElementGroup(lambda y: (y[0] / h) ** 2 / 2, _stars(side)[depth > 0], transform=bending),
        ElementGroup(lambda g: (g @ g / h) ** 2, triangles_of(side, side), transform=slopes),
        ElementGroup(lambda u: -5000 * h**2 * u[0], np.arange(side**2)[:, None]),
    ]
    return Problem(groups, side**2, fixed=depth < 2), np.zeros(side**2)


def _swift_hohenberg(y: Array) -> Array:
    return (y[0] + y[1]) ** 2 / 2 - 0.15 * y[0] ** 2 + y[0] ** 4 / 4


def stripes(side: int = 160) -> Instance:
    """Swift and Hohenberg's energy. Twenty periodic stripes recover from noise."""
    h = 40 * np.pi / side
    transform = np.array([[1, 0, 0, 0, 0], np.array([-4, 1, 1, 1, 1]) / h**2])
    waves = 0.3 * np.cos(h * np.arange(side)).repeat(side)
    start = waves + 0.2 * np.random.default_rng(5).normal(size=side**2)
    return Problem(
        [ElementGroup(_swift_hohenberg, _stars(side), transform=transform)], side**2
    ), start


def _links(side: int) -> np.ndarray:
    corners = triangles_of(side, side)[::2]
    return np.r_[corners[:, :2], corners[:, ::2]]


def _trapped(psi: Array, potential: Array, area: float) -> Array:
    density = jnp.sum(psi**2)
    return area * density * (potential + density / 2)


def condensate(side: int = 160) -> Instance:
    """Gross and Pitaevskii's energy in a trap. Turning the phase everywhere changes nothing."""
    s, t = 16 * np.indices((side, side)).reshape(2, -1) / (side - 1) - 8
    nodes, trap = np.arange(side**2)[:, None], (s**2 + 1.5 * t**2) / 2 - 15
    groups = [
        ElementGroup(lambda d: jnp.sum(d**2) / 2, _links(side), transform=[[1, -1]]),
        ElementGroup(_trapped, nodes, params=trap, args=(16 / (side - 1)) ** 2),
    ]
    phase = np.sin(s / 2) + np.cos(t / 3)
    start = np.exp(-(s**2 + t**2) / 20)[:, None] * np.c_[np.cos(phase), np.sin(phase)]
    return Problem(groups, start.shape), start


def _covariant(ends: Array, angle: Array) -> Array:
    c, s = jnp.cos(angle), jnp.sin(angle)
    return jnp.sum((ends[1] - jnp.array([[c, -s], [s, c]]) @ ends[0]) ** 2) / 2


def superconductor(side: int = 140) -> Instance:
    """Ginzburg and Landau's energy in a given magnetic field, with a free phase."""
    links, h = _links(side), 0.25
    places = h * (np.indices((side, side)).reshape(2, -1).T - (side - 1) / 2)
    (a, b), (c, d) = places[links[:, 0]].T, places[links[:, 1]].T
    groups = [
        ElementGroup(_covariant, links, params=0.01 * (a * d - b * c)),
        ElementGroup(
            lambda psi: h**2 * (1 - jnp.sum(psi**2)) ** 2 / 4, np.arange(side**2)[:, None]
        ),
    ]
    start = [1, 0] + 0.1 * np.random.default_rng(6).normal(size=(side**2, 2))
    return Problem(groups, start.shape), start


_WRITTEN = {
    each.__name__: each
    for each in (hubs, ratings, membrane, electrolyte, plate, stripes, condensate, superconductor)
}
TUNING = "crystal", "p_laplacian", "hubs", "membrane", "plate", "condensate"
# The models are the first two by name in the survey's test half with 3,000 variables and no rows.
MODELS = "clplateb", "curly10"
TEST = "ratings", "electrolyte", "stripes", "superconductor", *MODELS


def build(name: str, folder: str | Path = "") -> tuple[Problem, np.ndarray, float | None]:
    """Any problem of the race, as `applications.build` gives it. The models are in the folder."""
    if name in MODELS:
        case = psjax.problems.read_nl(Path(folder) / "models" / f"{name}.nl")
        return case.problem, case.x0, None
    return (*_WRITTEN[name](), None) if name in _WRITTEN else applications.build(name)
