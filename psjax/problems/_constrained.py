"""Problems with constraints. Those from COPS are as in Dolan, Moré and Munson (2004)."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._api.constraints import ConstraintGroup
from .._api.groups import ElementGroup
from .._api.problem import Problem
from .._kernels.blocks import Scalar
from ._definition import Definition, Variables
from ._grids import LEGS, Grid, fixing, strain, work


def _intervals(n: int, width: int) -> np.ndarray:
    """For nodes of this many variables and a last variable, the time: two nodes and the time."""
    pairs = np.lib.stride_tricks.sliding_window_view(np.arange(n - 1), 2 * width)[::width]
    return np.c_[pairs, np.full(len(pairs), n - 1)]


def _trapezoid(rates: Float[Array, "2 k"], y: Variables, steps: Scalar) -> Float[Array, " k"]:
    """The defect of the trapezoid rule on the first k variables of each node."""
    k, width = rates.shape[1], len(y) // 2
    return y[width : width + k] - y[:k] - y[-1] / (2 * steps) * (rates[0] + rates[1])


def _flight(y: Variables, steps: Scalar) -> Float[Array, " 3"]:
    def rates(height: Scalar, speed: Scalar, mass: Scalar, thrust: Scalar) -> Array:
        drag = 310 * speed**2 * jnp.exp(-500 * (height - 1))
        return jnp.stack([speed, (thrust - drag) / mass - 1 / height**2, -2 * thrust])

    return _trapezoid(jnp.stack([rates(*y[:4]), rates(*y[4:8])]), y, steps)


def rocket(n: int) -> Definition:
    """Each node has the height, the speed, the mass and the thrust."""
    t, intervals = np.linspace(0, 1, n // 4), _intervals(n, 4)
    motion = ConstraintGroup(_flight, intervals, args=float(len(intervals)), name="motion")
    lower = np.r_[np.tile([1, 0, 0.6, 0], len(t)), 0]
    upper = np.r_[np.tile([np.inf, np.inf, 1, 3.5], len(t)), np.inf]
    upper[[0, 1, n - 3]], lower[2] = (1, 0, 0.6), 1
    height = ElementGroup(work, [[n - 5]], args=1.0, name="height")
    start = np.r_[np.c_[1 + 0 * t, t * (1 - t), 1 - 0.4 * t, 1.75 + 0 * t].ravel(), 1]
    return Problem([height], n, lower, upper, constraints=[motion]), start


def _steered(y: Variables, steps: Scalar) -> Float[Array, " 4"]:
    def rates(node: Variables) -> Array:
        return jnp.stack([node[2], node[3], 100 * jnp.cos(node[4]), 100 * jnp.sin(node[4])])

    return _trapezoid(jnp.stack([rates(y[:5]), rates(y[5:10])]), y, steps)


def steering(n: int) -> Definition:
    """Each node has two coordinates, their rates, and the angle of the thrust."""
    t, intervals = np.linspace(0, 1, n // 5), _intervals(n, 5)
    motion = ConstraintGroup(_steered, intervals, args=float(len(intervals)), name="motion")
    upper = np.r_[np.tile([np.inf] * 4 + [np.pi / 2], len(t)), np.inf]
    lower, ends = np.r_[-upper[:-1], 0], [0, 1, 2, 3, n - 5, n - 4, n - 3]
    lower[ends] = upper[ends] = 0, 0, 0, 0, 5, 45, 0
    time = ElementGroup(work, [[n - 1]], args=-1.0, name="time")
    start = np.r_[np.outer(t, [0, 5, 45, 0, 0]).ravel(), 1]
    return Problem([time], n, lower, upper, constraints=[motion]), start


def _tracking(y: Variables, target: Scalar, h: Scalar) -> Scalar:
    return h**2 / 2 * ((y[0] - target) ** 2 + 0.001 * y[1] ** 2)


def _heat_balance(y: Variables, h: Scalar) -> Scalar:
    state, control = y[0], y[5]
    return 4 * state - y[1:5].sum() + h**2 * (state**3 - state - control)


def heating(n: int) -> Definition:
    """The first distributed control problem of Maurer and Mittelmann (2001).

    The states come first, and then the controls. Both are fixed on the rim.
    """
    grid = Grid(n // 2)
    inner, side, (s, t) = grid.inner(), len(grid.nodes), grid.coordinates
    target = (1 + 2 * (s * (s - 1) + t * (t - 1)))[~grid.rim]
    misfit = ElementGroup(_tracking, inner + [0, n // 2], params=target, args=grid.h, name="misfit")
    stencils = inner + [0, -1, 1, -side, side, n // 2]
    balance = ConstraintGroup(_heat_balance, stencils, args=grid.h, name="balance")
    lower, upper = np.repeat([-np.inf, 1.5], n // 2), np.repeat([0.185, 4.5], n // 2)
    bounds = fixing(np.tile(grid.rim, 2), 0, lower, upper)
    return Problem([misfit], n, *bounds, constraints=[balance]), np.repeat([0.0, 3], n // 2)


def _link(y: Variables, h: Scalar) -> Scalar:
    return jnp.sqrt(h**2 + (y[1] - y[0]) ** 2)


def _weight(y: Variables, h: Scalar) -> Scalar:
    return (y[0] + y[1]) / 2 * _link(y, h)


def chain(n: int) -> Definition:
    """The heights of a chain of length 4, whose ends are 1 apart and at the heights 1 and 3."""
    t, h = np.linspace(0, 1, n), 1 / (n - 1)
    links, start = np.c_[: n - 1, 1:n], 8 * t * (t / 2 - 0.25) + 1
    energy = ElementGroup(_weight, links, args=h, name="energy")
    length = ConstraintGroup(
        _link, links, rows=np.zeros(n - 1, int), lower=4, upper=4, args=h, name="length"
    )
    return Problem([energy], n, *fixing(t % 1 == 0, start), constraints=[length]), start


def _stress(y: Variables, h: Scalar) -> Scalar:
    return (y[0] ** 2 + y[1] ** 2) / h**2


def plastic(n: int) -> Definition:
    """`torsion` in its original form, with the slope at most 1 in every triangle."""
    grid = Grid(n)
    corners = grid.triangles()
    triangles = ElementGroup(strain, corners, transform=LEGS, name="triangles")
    loads = ElementGroup(work, grid.inner(), args=5 * grid.h**2, name="loads")
    stress = ConstraintGroup(
        _stress, corners, lower=None, upper=1, args=grid.h, transform=LEGS, name="stress"
    )
    return Problem([triangles, loads], n, *fixing(grid.rim, 0), constraints=[stress]), np.zeros(n)


def _potential(y: Variables) -> Scalar:
    return 1 / jnp.linalg.norm(y)


def _squared_radius(y: Variables) -> Scalar:
    return y @ y


def electrons(n: int) -> Definition:
    """Each charge has three coordinates. They start at random places."""
    points = np.arange(n).reshape(-1, 3)
    pairs = points[np.transpose(np.triu_indices(len(points), 1))].reshape(-1, 6)
    energy = ElementGroup(_potential, pairs, transform=np.kron([1, -1], np.eye(3)), name="pairs")
    sphere = ConstraintGroup(_squared_radius, points, lower=1, upper=1, name="sphere")
    start = np.random.default_rng(0).normal(size=points.shape)
    start /= np.linalg.norm(start, axis=1, keepdims=True)
    return Problem([energy], n, constraints=[sphere]), start.ravel()


def _delay(y: Variables, length: Scalar) -> Scalar:
    return length * (y[0] ** 2 / 2 + 0.03 * y[0] ** 6)


def network(n: int) -> Definition:
    """A flow along the edges of a square grid whose opposite sides are joined.

    The inflows add up to zero, so that one of the rows depends on the others.
    """
    side, rng = math.isqrt(n // 2), np.random.default_rng(0)
    nodes, edges = np.arange(side**2).reshape(side, side), np.arange(n)[:, None]
    tails, heads = np.tile(nodes.ravel(), 2), np.ravel([np.roll(nodes, 1, axis) for axis in (0, 1)])
    some_flow = rng.uniform(-0.9, 0.9, n) / 2 + 0.5 * np.sin(2 * np.pi * tails / side**2)
    inflows = np.bincount(tails, some_flow) - np.bincount(heads, some_flow)
    cost = ElementGroup(_delay, edges, params=np.exp(rng.normal(size=n)), name="cost")
    conservation = ConstraintGroup(
        work,
        np.r_[edges, edges],
        rows=np.r_[heads, tails],
        params=np.repeat([1.0, -1.0], n),
        lower=inflows,
        upper=inflows,
        name="conservation",
    )
    return Problem([cost], n, -1, 1, constraints=[conservation]), np.zeros(n)
