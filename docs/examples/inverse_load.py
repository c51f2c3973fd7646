"""Recovering the load on a membrane from its shape, through an obstacle problem."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from matplotlib.figure import Figure

import psjax

FLOOR = -0.05


def tension(difference):
    return difference[0] ** 2 / 2


def work(height, load):
    return load * height[0]


def run(side=41):
    nodes = np.arange(side**2).reshape(side, side)
    edges = np.concatenate([np.stack([n[:-1], n[1:]], -1).reshape(-1, 2) for n in (nodes, nodes.T)])
    s, t = np.indices((side, side)).reshape(2, -1) / (side - 1)
    rim = s * (1 - s) * t * (1 - t) == 0
    centres = np.linspace(0.2, 0.8, 4)
    bumps = np.array(
        [np.exp(-25 * ((s - a) ** 2 + (t - b) ** 2)) for a in centres for b in centres]
    )

    def shape(amounts):
        groups = [
            psjax.ElementGroup(tension, edges, transform=[[1, -1]]),
            psjax.ElementGroup(work, nodes.reshape(-1, 1), params=amounts @ bumps / side**2),
        ]
        problem = psjax.Problem(groups, side**2, np.where(rim, 0, FLOOR), np.where(rim, 0, np.inf))
        return psjax.minimize(problem, np.zeros(side**2), gtol=1e-10).x

    truth = np.zeros(16)
    truth[[5, 14, 3]] = 3.5, 2, -2
    with jax.enable_x64(True):
        observed = jax.jit(shape)(truth)
        misfit = jax.jit(jax.value_and_grad(lambda a: 1e4 * jnp.mean((shape(a) - observed) ** 2)))
        fit = scipy.optimize.minimize(misfit, np.zeros(16), jac=True, method="BFGS", tol=1e-7)
    fit.error, fit.contact = abs(fit.x - truth).max(), np.mean(np.asarray(observed) == FLOOR)

    figure = Figure(figsize=(8, 2.6), layout="constrained")
    fields = {
        "observed height": observed,
        "true load": truth @ bumps,
        "recovered load": fit.x @ bumps,
    }
    for axes, (title, field) in zip(figure.subplots(1, 3), fields.items(), strict=True):
        figure.colorbar(axes.imshow(np.reshape(field, (side, side))), shrink=0.8)
        axes.contour(np.reshape(observed, (side, side)), [FLOOR + 1e-9], colors="r", linewidths=1)
        axes.set(title=title, xticks=[], yticks=[])
    return fit, figure


if __name__ == "__main__":
    fit, figure = run()
    print(f"{fit.contact:.0%} of the nodes touch the floor; largest error {fit.error:.1e}")
    figure.savefig("inverse_load.png")
