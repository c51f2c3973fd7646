"""The cross-section of a twisted bar, whose stress may not pass its limit in any triangle."""

import numpy as np
from matplotlib.figure import Figure

import psjax


def run(side=80):
    nodes, h = np.arange(side**2).reshape(side, side), 1 / (side - 1)
    cells = np.lib.stride_tricks.sliding_window_view(nodes, (2, 2)).reshape(-1, 4)
    triangles = cells[:, [0, 2, 1, 3, 1, 2]].reshape(-1, 3)
    slopes = np.array([[-1, 1, 0], [-1, 0, 1]]) / h
    s, t = np.indices((side, side)).reshape(2, -1) / (side - 1)

    strain = psjax.ElementGroup(lambda g: h**2 / 4 * (g @ g), triangles, transform=slopes)
    twist = psjax.ElementGroup(lambda y: -8 * h**2 * y[0], nodes.reshape(-1, 1))
    stress = psjax.ConstraintGroup(
        lambda g: g @ g, triangles, transform=slopes, lower=None, upper=1
    )
    rim = (s % 1 == 0) | (t % 1 == 0)
    problem = psjax.Problem([strain, twist], side**2, fixed=rim, constraints=[stress])
    result = psjax.minimize(problem, np.zeros(side**2))

    figure = Figure(figsize=(6.6, 2.9), layout="constrained")
    fields = np.sqrt(problem.constraint_values(result.x)[0]), result.multipliers[0] / h**2
    for axes, field, title in zip(
        figure.subplots(1, 2), fields, ("stress", "multiplier / h²"), strict=True
    ):
        figure.colorbar(axes.tripcolor(s, t, triangles, facecolors=field))
        axes.set(title=title, aspect=1, xticks=[], yticks=[], xlim=(0, 1), ylim=(0, 1))
    return result, figure


if __name__ == "__main__":
    result, figure = run()
    print(result)
    figure.savefig("twisted_bar.png")
