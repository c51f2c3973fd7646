"""Flattening a curved triangle mesh with little distortion."""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import Delaunay

import psjax


def distortion(jacobian, area):
    """The symmetric Dirichlet energy, which is NaN for a flipped triangle."""
    determinant = jnp.linalg.det(jacobian)
    energy = area * jnp.sum(jacobian**2) * (1 + 1 / determinant**2)
    return jnp.where(determinant > 0, energy, jnp.nan)


def run(side=40):
    plan = np.indices((side, side)).reshape(2, -1).T / (side - 1) * 2 - 1
    surface = np.column_stack([plan, 1.2 * np.exp(-3 * np.sum(plan**2, axis=1))])
    triangles = Delaunay(plan).simplices

    # In its own plane a triangle's edges are the columns of R, so R⁻ᵀ maps the flattened edges to
    # the transposed Jacobian. The transform first takes the corners to those edges.
    to_edges = np.array([[-1, 1, 0], [-1, 0, 1]])
    r = np.linalg.qr((to_edges @ surface[triangles]).mT, mode="r")
    r *= np.sign(np.diagonal(r, axis1=1, axis2=2))[:, :, None]
    group = psjax.ElementGroup(
        distortion, triangles, params=np.linalg.det(r) / 2, transform=np.linalg.inv(r).mT @ to_edges
    )
    result = psjax.minimize(psjax.Problem([group], shape=plan.shape), plan)

    figure = Figure(figsize=(7, 3.2), layout="constrained")
    curved, flat = figure.add_subplot(121, projection="3d"), figure.add_subplot(122, aspect=1)
    curved.plot_trisurf(*surface.T, triangles=triangles, cmap="viridis", lw=0.1, ec="k")
    flat.tripcolor(*result.x.T, triangles, surface[:, 2], lw=0.1, ec="k", antialiased=True)
    curved.set_box_aspect((2, 2, 1.2), zoom=1.25)
    curved.set_axis_off()
    flat.set_axis_off()
    return result, figure


if __name__ == "__main__":
    result, figure = run()
    print(result)
    figure.savefig("flattening.png")
