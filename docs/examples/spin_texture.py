"""Skyrmions: whirls of unit spins in a chiral magnet, on a square lattice with periodic edges."""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import psjax

TWIST, FIELD = 0.7, 0.22


def bond(spins, along):
    """Neighbours prefer to be parallel, but for a twist about their bond."""
    return -spins[0] @ spins[1] - TWIST * along @ jnp.cross(spins[0], spins[1])


def in_field(spins):
    return -FIELD * spins[0, 2]


def lattice(side):
    sites = np.arange(side**2).reshape(side, side)
    bonds = np.vstack([np.c_[sites.ravel(), np.roll(sites, -1, axis).ravel()] for axis in (0, 1)])
    along = np.eye(3)[:2].repeat(side**2, axis=0)
    return [
        psjax.ElementGroup(bond, bonds, params=along),
        psjax.ElementGroup(in_field, sites.reshape(-1, 1)),
    ]


def run(side=48):
    start = np.random.default_rng(0).normal(size=(side**2, 3))
    problem = psjax.Problem(lattice(side), start.shape, manifold=psjax.Sphere())
    result = psjax.minimize(problem, start / np.linalg.norm(start, axis=1, keepdims=True))

    figure = Figure(figsize=(5.4, 4.5), layout="constrained")
    axes, (x, y, z) = figure.subplots(), result.x.reshape(side, side, 3).T
    figure.colorbar(
        axes.imshow(z, "RdBu", vmin=-1, vmax=1, origin="lower"), label="along the field"
    )
    axes.quiver(x, y, pivot="middle", scale=side, width=0.003)
    axes.set_axis_off()
    return result, figure


if __name__ == "__main__":
    result, figure = run()
    print(result)
    figure.savefig("spin_texture.png")
