"""Problems whose elements join neighbours on a line, and sometimes the last variable."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from .._api.groups import ElementGroup
from .._api.problem import Problem
from .._kernels.blocks import Scalar
from ._definition import Definition, Variables, repeated


def _windows(n: int, width: int, stride: int = 1) -> Int[np.ndarray, "m width"]:
    """Runs of consecutive indices below n, each `stride` further on."""
    return np.arange(0, n - width + 1, stride)[:, None] + np.arange(width)


def _arrow(n: int, width: int) -> Int[np.ndarray, "m width+1"]:
    """Runs of consecutive indices, each followed by the last variable."""
    return np.pad(_windows(n - 1, width), [(0, 0), (0, 1)], constant_values=n - 1)


def _with_zero_ends(group: ElementGroup, n: int) -> Problem:
    reach = np.pad(np.full(n - 2, np.inf), 1)
    return Problem([group], n, -reach, reach)


def _anchor(y: Variables) -> Scalar:
    return (y[0] - 1) ** 2


def _weighted_square(y: Variables, weight: Scalar) -> Scalar:
    return weight * y[0] ** 2


def tridiagonal(n: int) -> Definition:
    first = ElementGroup(_anchor, [[0]], name="anchor")
    weights = np.arange(2.0, n + 1)
    links = ElementGroup(
        _weighted_square, _windows(n, 2), params=weights, transform=[[-1, 2]], name="links"
    )
    return Problem([first, links], n), repeated(n, 1)


def _rosenbrock(y: Variables) -> Scalar:
    return 100 * (y[1] - y[0] ** 2) ** 2 + (y[1] - 1) ** 2


def rosenbrock(n: int) -> Definition:
    return Problem([ElementGroup(_rosenbrock, _windows(n, 2), name="valleys")], n), repeated(n, -1)


def _boundary_value(y: Variables, t: Scalar, h: Scalar) -> Scalar:
    centre, neighbours = y
    return (2 * centre - neighbours + h**2 / 2 * (centre + t + 1) ** 3) ** 2


def boundary_value(n: int) -> Definition:
    h = 1 / (n - 1)
    t = h * np.arange(n)
    residuals = ElementGroup(
        _boundary_value,
        _windows(n, 3),
        params=t[1:-1],
        args=h,
        transform=[[0, 1, 0], [1, 0, 1]],
        name="residuals",
    )
    # The report's start, ih(ih − 1), lies one node off the grid. On the grid it would already be
    # a solution at n = 5,000, where the report's Table 3 shows iterations.
    start = (t + h) * (t + h - 1)
    return _with_zero_ends(residuals, n), start, 2 * start


def _broyden(y: Variables) -> Scalar:
    centre, neighbours = y
    return ((3 - 2 * centre) * centre - neighbours + 1) ** 2


def broyden(n: int) -> Definition:
    transform = [[0, 1, 0], [1, 0, 2]]
    residuals = ElementGroup(_broyden, _windows(n, 3), transform=transform, name="residuals")
    return _with_zero_ends(residuals, n), repeated(n, -1)


def _powell(y: Variables) -> Scalar:
    a, b, c, d = y
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def powell(n: int) -> Definition:
    blocks = ElementGroup(_powell, _windows(n, 4, stride=2), name="blocks")
    return Problem([blocks], n), repeated(n, 3, -1, 0, 1)


def _wood(y: Variables) -> Scalar:
    a, b, c, d = y
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10


def wood(n: int) -> Definition:
    blocks = ElementGroup(_wood, _windows(n, 4, stride=4), name="blocks")
    return Problem([blocks], n), repeated(n, -3, -1)


def wood_bounded(n: int) -> Definition:
    blocks = ElementGroup(_wood, _windows(n, 4, stride=2), name="blocks")
    # The unconstrained minimizers have every second variable near 1, so these bounds bind.
    upper = repeated(n, np.inf, 0.5, np.inf, np.inf)
    return Problem([blocks], n, upper=upper), repeated(n, -3, -1)


def _diagonal(y: Variables) -> Scalar:
    return y[0] ** 2 + 100 * y[1] ** 2 + 100 * y[2] ** 2


def diagonal(n: int) -> Definition:
    return Problem([ElementGroup(_diagonal, _windows(n, 3), name="squares")], n), repeated(n, 3)


def _mccormick(y: Variables) -> Scalar:
    a, b = y
    return -1.5 * a + 2.5 * b + 1 + (a - b) ** 2 + jnp.sin(a + b)


def mccormick(n: int) -> Definition:
    pairs = ElementGroup(_mccormick, _windows(n, 2), name="pairs")
    return Problem([pairs], n, -1.5, 3), repeated(n, 0)


def _engvall(y: Variables) -> Scalar:
    return (y[0] ** 2 + y[1] ** 2) ** 2 - 4 * y[0] + 3


def engvall(n: int) -> Definition:
    return Problem([ElementGroup(_engvall, _windows(n, 2), name="pairs")], n), repeated(n, 2)


def _freudenstein(y: Variables) -> Scalar:
    a, b = y
    return (a - 13 + ((5 - b) * b - 2) * b) ** 2 + (a - 29 + ((b + 1) * b - 14) * b) ** 2


def freudenstein(n: int) -> Definition:
    return Problem([ElementGroup(_freudenstein, _windows(n, 2), name="pairs")], n), repeated(n, -2)


def _cube(y: Variables) -> Scalar:
    return 100 * (y[1] - y[0] ** 3) ** 2 + (1 - y[0]) ** 2


def cube(n: int) -> Definition:
    return Problem([ElementGroup(_cube, _windows(n, 2), name="valleys")], n), repeated(n, -1.2, 1)


def _pspdoc(y: Variables) -> Scalar:
    return jnp.sqrt(1 + y[0] ** 2 + y[1] ** 2)


def pspdoc(n: int) -> Definition:
    roots = ElementGroup(_pspdoc, _windows(n, 3), transform=[[1, 0, 0], [0, 1, -1]], name="roots")
    upper = np.where(np.arange(n) == 0, -1, np.inf)
    return Problem([roots], n, upper=upper), repeated(n, 3)


def arwhead(n: int) -> Definition:
    return Problem([ElementGroup(_engvall, _arrow(n, 1), name="pairs")], n), repeated(n, 1)


def _bdexp(y: Variables) -> Scalar:
    return y[0] * jnp.exp(-y[0] * y[1])


def bdexp(n: int) -> Definition:
    decays = ElementGroup(_bdexp, _windows(n, 3), transform=[[1, 1, 0], [0, 0, 1]], name="decays")
    return Problem([decays], n, lower=0), repeated(n, 1), repeated(n, 1, 0)


def _fourth_power(y: Variables) -> Scalar:
    return y[0] ** 4


def _square(y: Variables) -> Scalar:
    return y[0] ** 2


def nondquar(n: int) -> Definition:
    quartics = ElementGroup(_fourth_power, _arrow(n, 2), transform=[[1, 1, 1]], name="quartics")
    ends = ElementGroup(_square, [[0, 1], [n - 2, n - 1]], transform=[[1, -1]], name="ends")
    return Problem([quartics, ends], n), repeated(n, 1, -1), repeated(n, 10, -10)


def _bdqrtic(y: Variables) -> Scalar:
    a, b, c, d, last = y
    return (a**2 + 2 * b**2 + 3 * c**2 + 4 * d**2 + 5 * last**2) ** 2 - 4 * a + 3


def bdqrtic(n: int) -> Definition:
    quartics = ElementGroup(_bdqrtic, _arrow(n, 4), name="quartics")
    return Problem([quartics], n), repeated(n, 1), repeated(n, 10)
