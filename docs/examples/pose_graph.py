"""A robot's path in three dimensions, from its drifting odometry and the places it revisits."""

import jax
import numpy as np
from jaxlie import SE3, SO3
from matplotlib.figure import Figure

import psjax


def error(ends, measured, weights):
    return weights * (measured.inverse() @ SE3(ends[0]).inverse() @ SE3(ends[1])).log()


@jax.enable_x64(True)
def simulate(laps, per_lap, deviations):
    """A climb round a sphere. Each pose is measured from the one before and from the one below."""
    count = laps * per_lap
    turn, tilt = 2 * np.pi * np.arange(count) / per_lap, np.linspace(-1.1, 1.1, count)
    places = 10 * np.c_[np.cos(turn) * np.cos(tilt), np.sin(turn) * np.cos(tilt), np.sin(tilt)]
    truth = np.c_[jax.vmap(SO3.from_z_radians)(turn).wxyz, places]
    pairs = np.concatenate([np.arange(count - gap)[:, None] + [0, gap] for gap in (1, per_lap)])
    noise = deviations * np.random.default_rng(0).normal(size=(len(pairs), 6))

    def measure(ends, noise):
        return SE3(ends[0]).inverse() @ SE3(ends[1]) @ SE3.exp(noise)

    def advance(here, step):
        return here @ step, (here @ step).parameters()

    measured = jax.jit(jax.vmap(measure))(truth[pairs], noise)
    odometry = jax.tree.map(lambda leaf: leaf[: count - 1], measured)
    return pairs, measured, np.vstack([truth[0], jax.lax.scan(advance, SE3(truth[0]), odometry)[1]])


def ellipse(pose, covariance, view):
    """Three standard deviations of a position. The covariance is in the frame of its pose."""
    seen = view @ np.asarray(SE3(pose).rotation().as_matrix())
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 40)).view(float).reshape(-1, 2)
    return view @ pose[4:] + 3 * circle @ np.linalg.cholesky(seen @ covariance[:3, :3] @ seen.T).T


def run(laps=15, per_lap=40):
    deviations = np.repeat([0.03, 0.015], 3)  # of a measured translation, and of a rotation
    pairs, measured, drifted = simulate(laps, per_lap, deviations)

    edges = psjax.ResidualGroup(error, pairs, params=measured, args=1 / deviations)
    is_first = np.arange(len(drifted))[:, None] == 0
    problem = psjax.Problem([edges], drifted.shape, manifold=psjax.LieGroup(SE3), fixed=is_first)
    result = psjax.minimize(problem, drifted, hessian="gauss-newton")
    covariances = result.hess_inv.blocks()

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    view, (before, after) = (
        np.array([[0, 1, 0], [-0.2, 0, 0.98]]),
        figure.subplots(1, 2, sharey=True),
    )
    for axes, title, poses in ((before, "odometry", drifted), (after, "optimized", result.x)):
        places = poses[:, 4:] @ view.T
        axes.plot(*places[pairs[len(poses) - 1 :]].T, c="0.8", lw=0.4)
        axes.plot(*places.T, lw=0.8)
        axes.set(title=title, aspect="equal")
        axes.set_axis_off()
    for pose, covariance in zip(result.x[7::7], covariances[7::7], strict=True):
        after.plot(*ellipse(pose, covariance, view).T, c="C3", lw=0.6)
    return result, figure


if __name__ == "__main__":
    result, figure = run()
    print(result)
    figure.savefig("pose_graph.png")
