"""Total-variation denoising with pixels between 0 and 1, written as a plain function."""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import psjax


def run(side=200):
    s, t = np.indices((side, side)) / side
    clean = np.maximum(
        np.hypot(s - 0.4, t - 0.4) < 0.25, 0.6 * ((s > 0.55) & (t > 0.5) & (s + t < 1.6))
    )
    noisy = clean + 0.25 * np.random.default_rng(0).normal(size=clean.shape)

    def energy(u):
        down, across = jnp.diff(u, axis=0)[:, :-1], jnp.diff(u, axis=1)[:-1]
        return jnp.sum((u - noisy) ** 2) / 2 + 0.3 * jnp.sqrt(down**2 + across**2 + 1e-4).sum()

    result = psjax.minimize(psjax.Problem.from_function(energy, noisy, lower=0, upper=1), noisy)

    figure = Figure(figsize=(6, 3), layout="constrained")
    for axes, image in zip(figure.subplots(1, 2), (noisy, result.x), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set_axis_off()
    return result, figure


if __name__ == "__main__":
    result, figure = run()
    print(result)
    figure.savefig("denoising.png")
