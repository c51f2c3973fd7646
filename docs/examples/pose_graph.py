"""A robot's path in three dimensions, from its drifting odometry and the places it revisits."""

import jax
import numpy as np
from jaxlie import SE3, SO3
from matplotlib.figure import Figure

import psjax


def pose(v):
    """From a position and a rotation vector."""
    return SE3.from_rotation_and_translation(SO3.exp(v[3:]), v[:3])


def error(ends, measured, weights):
    return weights * (measured.inverse() @ pose(ends[0]).inverse() @ pose(ends[1])).log()


@jax.enable_x64(True)
def simulate(laps, per_lap, deviations):
    """A climb round a sphere. Each pose is measured from the one before and from the one below."""
    count = laps * per_lap
    turn, tilt = 2 * np.pi * np.arange(count) / per_lap, np.linspace(-1.1, 1.1, count)
    places = 10 * np.c_[np.cos(turn) * np.cos(tilt), np.sin(turn) * np.cos(tilt), np.sin(tilt)]
    truth = np.c_[places, np.zeros((count, 2)), turn % (2 * np.pi) - np.pi]
    pairs = np.concatenate([np.arange(count - gap)[:, None] + [0, gap] for gap in (1, per_lap)])
    noise = deviations * np.random.default_rng(0).normal(size=(len(pairs), 6))

    def measure(ends, noise):
        return pose(ends[0]).inverse() @ pose(ends[1]) @ SE3.exp(noise)

    def advance(here, step):
        there = here @ step
        return there, jax.numpy.concatenate([there.translation(), there.rotation().log()])

    measured = jax.jit(jax.vmap(measure))(truth[pairs], noise)
    odometry = jax.tree.map(lambda leaf: leaf[: count - 1], measured)
    drifted = np.vstack([truth[0], jax.lax.scan(advance, pose(truth[0]), odometry)[1]])
    return truth, pairs, measured, drifted


def run(laps=15, per_lap=40):
    deviations = np.repeat([0.03, 0.015], 3)  # of a measured translation, and of a rotation
    truth, pairs, measured, drifted = simulate(laps, per_lap, deviations)

    edges = psjax.ResidualGroup(error, pairs, params=measured, args=1 / deviations)
    is_first = np.arange(len(truth)) == 0
    result = psjax.minimize(psjax.Problem([edges], truth.shape, fixed=is_first[:, None]), drifted)

    figure = Figure(figsize=(7, 3.4), layout="constrained")
    for place, (title, poses) in enumerate({"odometry": drifted, "optimized": result.x}.items()):
        axes = figure.add_subplot(1, 2, place + 1, projection="3d", title=title)
        places = poses[:, :3] - poses[:, :3].mean(axis=0)
        for ends in places[pairs[len(truth) - 1 :]]:
            axes.plot(*ends.T, c="0.75", lw=0.4)
        axes.plot(*places.T, lw=1)
        axes.set(xlim=(-10, 10), ylim=(-10, 10), zlim=(-10, 10))
        axes.set_box_aspect((1, 1, 1), zoom=1.15)
        axes.view_init(elev=12)
        axes.set_axis_off()
    return result, figure


if __name__ == "__main__":
    result, figure = run()
    print(result)
    figure.savefig("pose_graph.png")
