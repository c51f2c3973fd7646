"""An irregular net that hangs from a ring and rests on a floor."""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from scipy.spatial import Delaunay

import psjax

FLOOR = -0.55


def cord(span, length):
    """It resists stretching, and goes slack otherwise."""
    return 30 * length * jnp.maximum(jnp.linalg.norm(span) / length - 1, 0) ** 3


def weight(knot, mass):
    return mass * knot[0, 2]


def run(knots=600):
    rng, hooks = np.random.default_rng(0), round(3 * knots**0.5)
    inside = 0.95 * np.sqrt((np.arange(knots) + 0.5) / knots) * np.exp(2.4j * np.arange(knots))
    inside += rng.normal(size=(knots, 2)) @ [1, 1j] / (6 * knots**0.5)
    points = np.concatenate([np.exp(2j * np.pi * np.arange(hooks) / hooks), inside])
    start = np.column_stack([points.real, points.imag, 0 * points.real])
    sides = Delaunay(start[:, :2]).simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    cords = np.unique(np.sort(sides), axis=0)

    lengths = 1.15 * abs(points[cords[:, 0]] - points[cords[:, 1]])
    groups = [
        psjax.ElementGroup(cord, cords, params=lengths, transform=[[1, -1]]),
        psjax.ElementGroup(weight, np.arange(len(start))[:, None], args=150 / knots),
    ]
    hooked = np.arange(len(start))[:, None] < hooks
    lower, upper = np.where(hooked, start, [-1, -1, FLOOR]), np.where(hooked, start, 1)
    result = psjax.minimize(psjax.Problem(groups, start.shape, lower, upper), start)

    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.add_subplot(projection="3d", elev=22)
    axes.add_collection(Line3DCollection(result.x[cords], lw=0.5, colors="0.25", clip_on=False))
    axes.scatter(*result.x[result.x[:, 2] == FLOOR].T, s=6, c="C3", depthshade=False)
    axes.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(FLOOR, 0))
    axes.set_box_aspect((2, 2, 0.7), zoom=2)
    axes.set_axis_off()
    return result, figure


if __name__ == "__main__":
    result, figure = run()
    print(result)
    figure.savefig("hanging_net.png")
