"""Problems of other kinds than the built-in ones, on which the default method is checked too."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import psjax
from psjax import ElementGroup, Problem

Instance = tuple[Problem, np.ndarray]


def triangles_of(rows: int, columns: int) -> np.ndarray:
    nodes = np.arange(rows * columns).reshape(rows, columns)
    cells = np.lib.stride_tricks.sliding_window_view(nodes, (2, 2)).reshape(-1, 4)
    return cells[:, [0, 2, 1, 3, 1, 2]].reshape(-1, 3)


def _tetrahedra(shape: tuple[int, int, int]) -> np.ndarray:
    nodes = np.arange(np.prod(shape)).reshape(shape)
    cubes = np.lib.stride_tricks.sliding_window_view(nodes, (2, 2, 2)).reshape(-1, 8)
    paths = [[0, a, a + b, 7] for a in (1, 2, 4) for b in (1, 2, 4) if a != b]
    return cubes[:, np.ravel(paths)].reshape(-1, 4)


def _neo_hooke(f: Array, volume: Array) -> Array:
    """NaN for an inverted element."""
    log_j = jnp.log(jnp.linalg.det(f))
    return volume * (jnp.sum(f**2) / 2 - len(f) / 2 - log_j + 2 * log_j**2)


def _weight(x: Array, load: Array) -> Array:
    return load * x[0, -1]


def _cantilever(rest: np.ndarray, simplices: np.ndarray, gravity: float, floor: float) -> Instance:
    """A beam clamped at one end, which sags onto a floor."""
    corners = np.concatenate([rest[simplices], np.ones((*simplices.shape, 1))], axis=2)
    volumes = abs(np.linalg.det(corners)) / np.prod(range(1, rest.shape[1] + 1))
    groups = [
        ElementGroup(
            _neo_hooke, simplices, params=volumes, transform=np.linalg.inv(corners)[:, :-1]
        ),
        ElementGroup(
            _weight, np.arange(len(rest))[:, None], args=gravity * volumes.sum() / len(rest)
        ),
    ]
    clamped, lower = rest[:, :1] == 0, np.full(rest.shape, -np.inf)
    lower[:, -1] = floor
    return Problem(
        groups, rest.shape, np.where(clamped, rest, lower), np.where(clamped, rest, np.inf)
    ), rest


def beam(rows: int = 60) -> Instance:
    rest = np.indices((4 * rows, rows)).reshape(2, -1).T / rows
    return _cantilever(rest, triangles_of(4 * rows, rows), gravity=0.05, floor=-2.0)


def block(rows: int = 12) -> Instance:
    shape = 4 * rows, rows, rows
    return _cantilever(np.indices(shape).reshape(3, -1).T / rows, _tetrahedra(shape), 0.05, -2.0)


def _variation(y: Array) -> Array:
    return 0.15 * jnp.sqrt(jnp.sum(y**2) + 1e-4)


def _fidelity(x: Array, observed: Array) -> Array:
    return (x[0] - observed) ** 2 / 2


def denoising(side: int = 256) -> Instance:
    """Smoothed total variation, with pixels in [0, 1]."""
    s, t = np.indices((side, side)) / side
    clean = 1.0 * (np.hypot(s - 0.4, t - 0.4) < 0.25) + 0.5 * ((s > 0.7) & (t > 0.3))
    noisy = (clean + 0.2 * np.random.default_rng(0).normal(size=clean.shape)).ravel()
    groups = [
        ElementGroup(_variation, triangles_of(side, side)[::2], transform=[[-1, 1, 0], [-1, 0, 1]]),
        ElementGroup(_fidelity, np.arange(side**2)[:, None], params=noisy),
    ]
    return Problem(groups, side**2, 0, 1), noisy


def _diffusion(y: Array) -> Array:
    return jnp.sum(y**2) / 4


def _wells(x: Array, weight: Array) -> Array:
    return weight * (1 - x[0] ** 2) ** 2


def _combustion(x: Array, weight: Array) -> Array:
    return -weight * jnp.exp(x[0])


def _reacting(side: int, reaction: ElementGroup, rim_values: np.ndarray | float) -> Problem:
    s, t = np.indices((side, side)).reshape(2, -1)
    rim = (np.minimum(s, t) == 0) | (np.maximum(s, t) == side - 1)
    diffusion = ElementGroup(
        _diffusion, triangles_of(side, side), transform=[[-1, 1, 0], [-1, 0, 1]]
    )
    return Problem(
        [diffusion, reaction],
        side**2,
        np.where(rim, rim_values, -np.inf),
        np.where(rim, rim_values, np.inf),
    )


def allen_cahn(side: int = 200) -> Instance:
    """Two phases that separate from noise, with an interface that must then straighten."""
    wells = ElementGroup(_wells, np.arange(side**2)[:, None], args=200 / side**2)
    halves = np.repeat(np.sign(np.arange(side) - side / 2 + 0.5), side)
    return _reacting(side, wells, halves), 0.1 * np.random.default_rng(0).normal(size=side**2)


def bratu(side: int = 300) -> Instance:
    heat = ElementGroup(_combustion, np.arange(side**2)[:, None], args=6 / (side - 1) ** 2)
    return _reacting(side, heat, 0), np.zeros(side**2)


def _rotated(w: Array, point: Array) -> Array:
    """By Rodrigues's formula."""
    angle = jnp.sqrt(w @ w + 1e-12)
    axis, cosine = w / angle, jnp.cos(angle)
    along = (1 - cosine) * (axis @ point) * axis
    return cosine * point + jnp.sin(angle) * jnp.cross(axis, point) + along


def pixel_of(camera: Array, point: Array) -> Array:
    seen = _rotated(camera[:3], point) + camera[3:6]
    p = -seen[:2] / seen[2]
    return camera[6] * (1 + camera[7] * (p @ p) + camera[8] * (p @ p) ** 2) * p


def _reprojection(y: Array, pixel: Array) -> Array:
    return jnp.sum((pixel_of(y[:9], y[9:]) - pixel) ** 2) / 2


def cameras(count: int = 12, points: int = 3000) -> Instance:
    """A bundle adjustment with four views of each point: elements of 12 variables."""
    rng = np.random.default_rng(0)
    poses = [0, 0, 0, 0, 0, -5, 1, 0, 0] + rng.normal(size=(count, 9)) * np.repeat(
        [0.5, 0.5, 0.01], 3
    )
    places = rng.uniform(-1, 1, (points, 3))
    camera, point = rng.random((points, count)).argsort()[:, :4].ravel(), np.arange(4 * points) // 4
    seen = Rotation.from_rotvec(poses[camera, :3]).apply(places[point]) + poses[camera, 3:6]
    pixels = -seen[:, :2] / seen[:, 2:] + 1e-3 * rng.normal(size=(len(seen), 2))
    indices = np.c_[
        9 * camera[:, None] + np.arange(9), 9 * count + 3 * point[:, None] + np.arange(3)
    ]
    truth = np.r_[poses.ravel(), places.ravel()]
    views = ElementGroup(_reprojection, indices, params=pixels)
    return Problem([views], len(truth)), truth + 1e-3 * rng.normal(size=len(truth))


def _stretch(span: Array, length: Array, stiffness: Array) -> Array:
    return stiffness / 2 * (jnp.linalg.norm(span) - length) ** 2


def cloth(side: int = 80) -> Instance:
    """A square of stiff springs, along edges and diagonals, sags from its corners onto a floor."""
    rest = np.c_[np.indices((side, side)).reshape(2, -1).T / (side - 1), np.zeros(side**2)]
    cells = np.lib.stride_tricks.sliding_window_view(np.arange(side**2).reshape(side, side), (2, 2))
    edges = np.unique(
        cells.reshape(-1, 4)[:, np.transpose(np.triu_indices(4, 1))].reshape(-1, 2), axis=0
    )
    lengths = np.linalg.norm(np.diff(rest[edges], axis=1)[:, 0], axis=1)
    groups = [
        ElementGroup(_stretch, edges, params=lengths, args=30.0, transform=[[-1, 1]]),
        ElementGroup(_weight, np.arange(side**2)[:, None], args=1 / side**2),
    ]
    corners = np.isin(rest[:, :2], (0, 1)).all(axis=1, keepdims=True)
    return Problem(groups, rest.shape, [None, None, -0.15], fixed=corners), rest


def _deviance(y: Array, row: tuple[Array, Array]) -> Array:
    features, count = row
    rate = y[0] + features @ y[1:]
    return jnp.exp(rate) - count * rate


def _drift(y: Array) -> Array:
    return 200 * y[0] ** 2


def regression(steps: int = 100_000, shared: int = 4) -> Instance:
    """Poisson counts whose log rate is a random walk plus a few shared coefficients' effect."""
    rng, times = np.random.default_rng(0), np.arange(steps)
    features = rng.normal(size=(steps, shared))
    counts = rng.poisson(np.exp(1 + np.sin(times / 300) + features @ rng.normal(0, 0.3, shared)))
    reads = np.c_[times, np.broadcast_to(steps + np.arange(shared), (steps, shared))]
    groups = [
        ElementGroup(_deviance, reads, params=(features, 1.0 * counts)),
        ElementGroup(_drift, np.c_[times[:-1], times[1:]], transform=[[-1, 1]]),
    ]
    return Problem(groups, steps + shared), np.zeros(steps + shared)


def _conduction(y: Array, conductance: Array) -> Array:
    return conductance / 2 * y[0] ** 2


def rough(side: int = 46, dimensions: int = 3) -> Instance:
    """A load and an obstacle. The coefficient jumps by 10⁴ between blocks, 8 to a side."""
    nodes, h = np.arange(side**dimensions).reshape((side,) * dimensions), 1 / (side - 1)
    places = np.indices(nodes.shape).reshape(dimensions, -1)
    blocks = np.where(np.random.default_rng(0).random((8,) * dimensions) < 0.3, 1e4, 1.0)
    coefficients = blocks[tuple(places * 8 // side)]
    windows = (
        np.lib.stride_tricks.sliding_window_view(nodes, 2, axis) for axis in range(dimensions)
    )
    edges = np.concatenate([each.reshape(-1, 2) for each in windows])
    conductances = h ** (dimensions - 2) * coefficients[edges].min(axis=1)
    groups = [
        ElementGroup(_conduction, edges, params=conductances, transform=[[1, -1]]),
        ElementGroup(lambda y: 30 * h**dimensions * y[0], nodes.reshape(-1, 1)),
    ]
    rim = ((places == 0) | (places == side - 1)).any(axis=0)
    floor = -0.05 - ((places * h - 0.5) ** 2).sum(axis=0)
    return Problem(groups, nodes.size, floor, fixed=rim), np.zeros(nodes.size)


def _power_law(u: Array, triangle: tuple[Array, Array]) -> Array:
    slopes, area = triangle[0] @ u, triangle[1]
    return area * (0.75 * (1e-6 + slopes @ slopes) ** (2 / 3) - u.sum())


def p_laplacian(side: int = 200) -> Instance:
    """With p = 4/3, on a jittered mesh of the unit square."""
    places = np.indices((side, side)).reshape(2, -1).T
    rim = np.isin(places, (0, side - 1)).any(axis=1)
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, places.shape) * ~rim[:, None]
    triangles = triangles_of(side, side)
    corners = np.c_[(places + jitter) / (side - 1), np.ones(side**2)][triangles]
    geometry = np.linalg.inv(corners)[:, :2], abs(np.linalg.det(corners)) / 2
    group = ElementGroup(_power_law, triangles, params=geometry)
    return Problem([group], side**2, fixed=rim), np.zeros(side**2)


def _morse(span: Array) -> Array:
    decay = jnp.exp(4 * (1 - jnp.linalg.norm(span)))
    return decay * (decay - 2)


def crystal(cells: tuple[int, int, int] = (12, 12, 15)) -> Instance:
    """Shaken atoms of a face-centred lattice with free surfaces. Two shells of neighbours count."""
    sites = np.indices(2 * np.array(cells)).reshape(3, -1).T
    rest = sites[sites.sum(axis=1) % 2 == 0] / 2**0.5
    pairs = KDTree(rest).query_pairs(1.5, output_type="ndarray")
    bonds = ElementGroup(_morse, pairs, transform=[[-1, 1]])
    shaken = rest + 0.08 * np.random.default_rng(0).normal(size=rest.shape)
    return Problem([bonds], rest.shape), shaken


APPLICATIONS = {
    each.__name__: each
    for each in (
        *(beam, block, denoising, allen_cahn, bratu, cloth, regression, rough, cameras),
        *(p_laplacian, crystal),
    )
}


def build(name: str) -> tuple[Problem, np.ndarray, float | None]:
    """One of these or a large built-in problem, with its start and its minimum if that is known."""
    if name in APPLICATIONS:
        return *APPLICATIONS[name](), None
    case = psjax.problems.load(name, psjax.problems.LARGE[name])
    return case.problem, case.x0, case.minimum
