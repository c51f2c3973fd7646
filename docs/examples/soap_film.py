"""A soap film on a wavy ring of wire, pushed up by a ball."""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import Delaunay

import psjax


def area(corners, plan):
    """Of a triangle with these heights above these three points of the plane."""
    a, b, c = jnp.column_stack([plan, corners])
    return jnp.linalg.norm(jnp.cross(b - a, c - a)) / 2


def run(rings=40):
    radius = np.repeat(np.arange(rings + 1) / rings, [1, *range(6, 6 * rings + 1, 6)])
    angle = 2 * np.pi * np.concatenate([np.arange(k) / k for k in [1, *range(6, 6 * rings + 1, 6)]])
    points = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    triangles = Delaunay(points).simplices

    wire, on_wire = 0.25 * np.cos(3 * angle), radius == 1
    ball = np.where(radius < 0.45, np.sqrt(abs(0.45**2 - radius**2)), -np.inf)
    problem = psjax.Problem(
        [psjax.ElementGroup(area, triangles, params=points[triangles])],
        shape=len(points),
        lower=np.where(on_wire, wire, ball),
        upper=np.where(on_wire, wire, np.inf),
    )
    result = psjax.minimize(problem, np.zeros(len(points)))

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(projection="3d", elev=28, azim=0)
    style = {"cmap": "viridis", "lw": 0.1, "ec": "k", "clip_on": False}
    axes.plot_trisurf(*points.T, result.x, triangles=triangles, **style)
    axes.set_box_aspect((2, 2, 0.7), zoom=1.9)
    axes.set_axis_off()
    return result, figure


if __name__ == "__main__":
    result, figure = run()
    print(result)
    figure.savefig("soap_film.png")
