"""Readers of public data, and the functions that are minimized on it.

The files are not part of this project. experiments/README.md says where they are published.
"""

from __future__ import annotations

import bz2
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.numpy import arctan, cos, exp, pi, sin
from jaxtyping import Array, PyTree
from scipy.spatial.transform import Rotation

import psjax

from .applications import Instance, pixel_of

if TYPE_CHECKING:
    from jaxlie import SE2, SE3

SPATIAL_GRAPHS = "sphere2500", "parking-garage", "cubicle"


def _group(
    residual: Callable[..., Array],
    indices: np.ndarray | dict[str, np.ndarray],
    params: PyTree,
    scalar: bool,
    loss: Callable[[Array], Array] | None = None,
) -> psjax.ElementGroup:
    """The residuals as such, or hidden in an ordinary element function."""
    if not scalar:
        return psjax.ResidualGroup(residual, indices, params=params, loss=loss)

    def energy(y: Array, row: PyTree) -> Array:
        square = jnp.sum(residual(y, row) ** 2)
        return (square if loss is None else loss(square)) / 2

    return psjax.ElementGroup(energy, indices, params=params)


class PoseGraph(NamedTuple):
    """A pose is (x, y, angle), or a translation and a rotation vector."""

    poses: np.ndarray
    pairs: np.ndarray
    measured: np.ndarray
    information: np.ndarray

    @staticmethod
    def read(path: Path) -> PoseGraph:
        """A g2o file. Without vertices, the start follows the edges between consecutive poses."""
        lines = [line.split() for line in path.read_text().splitlines()]
        vertices, edges = (
            np.array([words[1:] for words in lines if words and words[0].startswith(kind)], float)
            for kind in ("VERTEX", "EDGE")
        )
        size, stored = (3, 3) if edges.shape[1] == 11 else (6, 7)
        information, upper = np.zeros((len(edges), size, size)), np.triu_indices(size)
        information[:, *upper] = information[:, *upper[::-1]] = edges[:, 2 + stored :]
        values, vectors = np.linalg.eigh(information)  # Some of cubicle's are indefinite.
        information -= vectors * np.minimum(values, 0)[:, None] @ vectors.mT
        pairs, measured = edges[:, :2].astype(int), _coordinates(edges[:, 2 : 2 + stored])
        if len(vertices):
            poses = _coordinates(vertices[np.argsort(vertices[:, 0]), 1:])
        else:
            odometry = np.flatnonzero(pairs[:, 1] == pairs[:, 0] + 1)
            poses = _chained(measured[odometry[np.unique(pairs[odometry, 0], True)[1]]])
        return PoseGraph(poses, pairs, measured, information)

    @property
    def weights(self) -> np.ndarray:
        """Square roots W of the information matrices WᵀW."""
        values, vectors = np.linalg.eigh(self.information)
        return np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT

    def build(self, scalar: bool = False) -> Instance:
        """Poses in three dimensions lie on a `LieGroup`."""
        from jaxlie import SE3  # Only pose graphs need it.

        poses, measured, manifold = self.poses, self.measured, None
        if poses.shape[1] == 6:
            poses, measured = _with_quaternions(poses), _with_quaternions(measured)
            manifold = psjax.LieGroup(SE3)
        with jax.enable_x64(True):
            undo = jax.jit(jax.vmap(lambda v: _pose(v).inverse()))(measured)
        if scalar:
            group = psjax.ElementGroup(_energy, self.pairs, params=(undo, self.information))
        else:
            group = psjax.ResidualGroup(_weighted, self.pairs, params=(undo, self.weights))
        first = np.arange(len(self.poses))[:, None] == 0
        return psjax.Problem([group], poses.shape, fixed=first, manifold=manifold), poses


def _with_quaternions(poses: np.ndarray) -> np.ndarray:
    return np.c_[np.roll(Rotation.from_rotvec(poses[:, 3:]).as_quat(), 1, axis=1), poses[:, :3]]


def _coordinates(poses: np.ndarray) -> np.ndarray:
    if poses.shape[1] == 3:
        return poses
    return np.c_[poses[:, :3], Rotation.from_quat(poses[:, 3:]).as_rotvec()]


def _chained(steps: np.ndarray) -> np.ndarray:
    angles = np.r_[0, np.cumsum(steps[:, 2])]
    places = np.r_[0, np.cumsum(np.exp(1j * angles[:-1]) * (steps[:, 0] + 1j * steps[:, 1]))]
    return np.c_[places.real, places.imag, angles]


def _pose(v: Array) -> SE2 | SE3:
    from jaxlie import SE2, SE3

    return SE2.from_xy_theta(*v) if len(v) == 3 else SE3(v)


def _error(y: Array, undo: SE2 | SE3) -> Array:
    return (undo @ _pose(y[0]).inverse() @ _pose(y[1])).log()


def _weighted(y: Array, edge: tuple[SE2 | SE3, Array]) -> Array:
    return edge[1] @ _error(y, edge[0])


def _energy(y: Array, edge: tuple[SE2 | SE3, Array]) -> Array:
    r = _error(y, edge[0])
    return r @ edge[1] @ r / 2


class Bundle(NamedTuple):
    cameras: np.ndarray
    points: np.ndarray
    camera_of: np.ndarray
    point_of: np.ndarray
    pixels: np.ndarray

    @staticmethod
    def read(path: Path) -> Bundle:
        """A compressed file of Bundle Adjustment in the Large."""
        numbers = np.array(bz2.decompress(path.read_bytes()).split(), float)
        cameras, _, views = numbers[:3].astype(int)
        seen, cameras, points = np.split(numbers[3:], [4 * views, 4 * views + 9 * cameras])
        seen = seen.reshape(-1, 4)
        return Bundle(
            cameras.reshape(-1, 9), points.reshape(-1, 3), *seen[:, :2].T.astype(int), seen[:, 2:]
        )

    def build(self, scalar: bool = False, loss: Callable | None = None) -> Instance:
        seen = {"camera": self.camera_of, "point": self.point_of}
        x0 = {"camera": self.cameras, "point": self.points}
        group = _group(_reprojection, seen, self.pixels, scalar, loss)
        return psjax.Problem([group], {name: each.shape for name, each in x0.items()}), x0


def _reprojection(y: dict[str, Array], pixel: Array) -> Array:
    return pixel_of(y["camera"], y["point"]) - pixel


def _rational(b: Array, x: Array) -> Array:
    above = len(b) // 2 + 1
    return jnp.polyval(b[:above][::-1], x) / (1 + x * jnp.polyval(b[above:][::-1], x))


def _wave(b: Array, x: Array) -> Array:
    return b[1] * cos(2 * pi * x / b[0]) + b[2] * sin(2 * pi * x / b[0])


def _peak(b: Array, x: Array) -> Array:
    return b[0] * exp(-(((x - b[1]) / b[2]) ** 2))


# NIST's models, each for the files whose names start with its key.
_MODELS: dict[str, Callable[[Array, Array], Array]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: b[0] + _wave((12, b[1], b[2]), x) + _wave(b[3:], x) + _wave(b[6:], x),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": lambda b, x: b[0] * exp(-b[1] * x) + _peak(b[2:], x) + _peak(b[5:], x),
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos": lambda b, x: b[::2] @ exp(-b[1::2] * x),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


class Regression(NamedTuple):
    model: Callable[[Array, Array], Array]
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    standard_errors: np.ndarray

    @staticmethod
    def read(path: Path) -> "Regression":
        """One of NIST's Statistical Reference Datasets."""
        text = path.read_text()
        values = np.loadtxt(re.findall(r"(?m)^ *b\d+ *=(.*)$", text)).T
        data = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:])
        y = np.log(data[:, 0]) if path.stem == "Nelson" else data[:, 0]
        if path.stem == "Roszman1":  # Some copies have a b1 for the other branch of the arctangent.
            values[2, 0] %= 1
        model = next(model for key, model in _MODELS.items() if path.stem.startswith(key))
        return Regression(model, data[:, 1:].squeeze(), y, values[:2], *values[2:])

    def plain_function(self) -> Callable[[Array], Array]:
        return lambda b: jnp.sum((jax.vmap(self.model, (None, 0))(b, self.x) - self.y) ** 2) / 2

    def build(self, scalar: bool = False) -> psjax.Problem:
        def misfit(b: Array, row: tuple[Array, Array]) -> Array:
            return self.model(b, row[0]) - row[1]

        indices = np.tile(np.arange(len(self.certified)), (len(self.y), 1))
        return psjax.Problem([_group(misfit, indices, (self.x, self.y), scalar)], indices.shape[1])


class Mesh(NamedTuple):
    """A triangulated disc of area 1."""

    vertices: np.ndarray
    triangles: np.ndarray

    @staticmethod
    def read(path: Path) -> "Mesh":
        """An OBJ or an OFF file."""
        lines = [words for line in path.read_text().splitlines() if (words := line.split())]
        if path.suffix == ".obj":
            vertices = [words[1:4] for words in lines if words[0] == "v"]
            faces = [[int(w.split("/")[0]) - 1 for w in row[1:]] for row in lines if row[0] == "f"]
        else:
            count = int(lines[1][0])
            vertices, faces = lines[2 : 2 + count], [words[1:] for words in lines[2 + count :]]
        vertices, triangles = np.array(vertices, float), np.array(faces, int)
        a, b, c = vertices[triangles.T]
        area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
        return Mesh(vertices / area**0.5, triangles)

    def tutte(self) -> np.ndarray:
        """The rim on a circle, by arc length, and each other vertex at its neighbours' mean."""
        tails, heads, n = (
            self.triangles.ravel(),
            np.roll(self.triangles, -1, 1).ravel(),
            len(self.vertices),
        )
        edges = scipy.sparse.csr_array((np.ones(len(tails)), (tails, heads)), (n, n))
        following = dict(zip(*(edges > edges.T).nonzero(), strict=True))
        rim = [min(following)]
        while (vertex := following[rim[-1]]) != rim[0]:
            rim.append(vertex)
        lengths = np.linalg.norm(self.vertices[rim] - self.vertices[np.roll(rim, 1)], axis=1)
        angles, plan = 2 * np.pi * np.cumsum(lengths) / lengths.sum(), np.zeros((n, 2))
        plan[rim] = np.c_[np.cos(angles), np.sin(angles)] / np.pi**0.5
        laplacian = scipy.sparse.csgraph.laplacian(edges.maximum(edges.T)).tocsr()
        inner = np.setdiff1d(np.arange(n), rim)
        plan[inner] = scipy.sparse.linalg.spsolve(
            laplacian[inner][:, inner], -laplacian[inner] @ plan
        )
        return plan

    def build(self) -> psjax.Problem:
        to_edges = np.array([[-1, 1, 0], [-1, 0, 1]])
        r = np.linalg.qr((to_edges @ self.vertices[self.triangles]).mT, mode="r")
        r *= np.sign(np.diagonal(r, axis1=1, axis2=2))[:, :, None]
        areas, transform = np.linalg.det(r) / 2, np.linalg.inv(r).mT @ to_edges
        group = psjax.ElementGroup(
            _symmetric_dirichlet, self.triangles, params=areas, transform=transform
        )
        return psjax.Problem([group], (len(self.vertices), 2))


def _symmetric_dirichlet(j: Array, area: Array) -> Array:
    determinant = jnp.linalg.det(j)
    inverse = jnp.array([[j[1, 1], -j[0, 1]], [-j[1, 0], j[0, 0]]]) / determinant
    return jnp.where(determinant > 0, area * (jnp.sum(j**2) + jnp.sum(inverse**2)), jnp.inf)
