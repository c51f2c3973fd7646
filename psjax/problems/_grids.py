"""Problems on a regular grid over the unit square or cube, with one variable at each node."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._api.groups import ElementGroup
from .._api.problem import Problem
from .._kernels.blocks import Scalar
from ._definition import Definition, Variables, repeated

# From a triangle's corners to the differences along its legs.
LEGS = [[-1, 1, 0], [-1, 0, 1]]


class Grid:
    """n nodes, numbered with the last coordinate running fastest, and h apart."""

    def __init__(self, n: int, dimensions: int = 2) -> None:
        side = round(n ** (1 / dimensions))
        self.h = 1 / (side - 1)
        self.nodes = np.arange(n).reshape((side,) * dimensions)
        steps = np.indices(self.nodes.shape).reshape(dimensions, n)
        self.coordinates = steps / (side - 1)
        self.distance = np.minimum(steps, side - 1 - steps).min(axis=0) * self.h
        self.rim = self.distance == 0

    def cells(self) -> Int[np.ndarray, "m 4"]:
        """The corners (s, t), (s, t + h), (s + h, t) and (s + h, t + h) of each square."""
        return np.lib.stride_tricks.sliding_window_view(self.nodes, (2, 2)).reshape(-1, 4)

    def triangles(self) -> Int[np.ndarray, "m 3"]:
        """Two to a cell: the right angle, its neighbour in s, and its neighbour in t."""
        return self.cells()[:, [0, 2, 1, 3, 1, 2]].reshape(-1, 3)

    def edges(self) -> Int[np.ndarray, "m 2"]:
        pairs = (
            np.lib.stride_tricks.sliding_window_view(self.nodes, 2, axis).reshape(-1, 2)
            for axis in range(self.nodes.ndim)
        )
        return np.concatenate(list(pairs))

    def inner(self) -> Int[np.ndarray, "m 1"]:
        return np.argwhere(~self.rim)


def fixing(
    fixed: np.ndarray,
    values: np.ndarray | float,
    lower: np.ndarray | float = -np.inf,
    upper: np.ndarray | float = np.inf,
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds that hold some variables at given values."""
    return np.where(fixed, values, lower), np.where(fixed, values, upper)


def _cell_area(y: Variables, cells: Scalar) -> Scalar:
    return jnp.sqrt(1 + cells / 2 * (y[0] ** 2 + y[1] ** 2)) / cells


def surface(n: int) -> Definition:
    grid = Grid(n)
    s, t = grid.coordinates
    corners, diagonals = grid.cells(), [[1, 0, 0, -1], [0, 1, -1, 0]]
    cells = ElementGroup(
        _cell_area, corners, args=float(len(corners)), transform=diagonals, name="cells"
    )
    problem = Problem([cells], n, *fixing(grid.rim, 1 + 8 * s + 4 * t))
    return problem, repeated(n, 0), repeated(n, 1)


def strain(y: Variables) -> Scalar:
    return (y[0] ** 2 + y[1] ** 2) / 4


def work(y: Variables, load: Scalar) -> Scalar:
    return -load * y[0]


def torsion(n: int) -> Definition:
    grid = Grid(n)
    triangles = ElementGroup(strain, grid.triangles(), transform=LEGS, name="triangles")
    loads = ElementGroup(work, grid.inner(), args=5 * grid.h**2, name="loads")
    return Problem([triangles, loads], n, -grid.distance, grid.distance), grid.distance


def _film(y: Variables, weight: Scalar, spacing: Float[Array, " 2"]) -> Scalar:
    return weight * ((y[0] / spacing[0]) ** 2 + (y[1] / spacing[1]) ** 2)


def bearing(n: int) -> Definition:
    eccentricity, length = 0.1, 20
    grid = Grid(n)
    angle = 2 * np.pi * grid.coordinates[0]
    spacing = grid.h * np.array([2 * np.pi, length])
    area, corners = spacing.prod(), grid.triangles()
    weights = area / 4 * ((1 + eccentricity * np.cos(angle)) ** 3)[corners].mean(axis=1)
    triangles = ElementGroup(
        _film, corners, params=weights, args=spacing, transform=LEGS, name="triangles"
    )
    load = eccentricity * area * np.sin(angle[~grid.rim])
    loads = ElementGroup(work, grid.inner(), params=load, name="loads")
    return Problem([triangles, loads], n, *fixing(grid.rim, 0, lower=0)), np.sin(angle)


def _triangle_area(y: Variables, h: Scalar) -> Scalar:
    return h**2 / 2 * jnp.sqrt(1 + (y[0] ** 2 + y[1] ** 2) / h**2)


def obstacle(n: int) -> Definition:
    grid = Grid(n)
    triangles = ElementGroup(
        _triangle_area, grid.triangles(), args=grid.h, transform=LEGS, name="triangles"
    )
    arch = 1 - (2 * grid.coordinates[0] - 1) ** 2
    block = (np.abs(grid.coordinates - 1 / 2) <= 1 / 4).all(axis=0)
    return Problem([triangles], n, *fixing(grid.rim, arch, lower=block.astype(float))), arch


def _spring(y: Variables, h: Scalar) -> Scalar:
    return h / 2 * y[0] ** 2


def _double_well(y: Variables, h: Scalar) -> Scalar:
    return 100 * h**3 * (1 - y[0] ** 2) ** 2


def phase3d(n: int) -> Definition:
    grid = Grid(n, dimensions=3)
    s, t, u = grid.coordinates
    edges = ElementGroup(_spring, grid.edges(), args=grid.h, transform=[[1, -1]], name="edges")
    wells = ElementGroup(_double_well, grid.nodes.reshape(n, 1), args=grid.h, name="wells")
    bounds = fixing((s == 0) | (s == 1), 2 * s - 1, lower=-1, upper=1)
    start = s - 1 / 2 + 0.3 * np.sin(3 * np.pi * t) * np.cos(2 * np.pi * u)
    return Problem([edges, wells], n, *bounds), start
