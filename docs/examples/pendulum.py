"""Swinging a pendulum up with a weak motor: a law of motion as constraints."""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import psjax


def defect(y, h):
    """Of the trapezoid rule, between two times. A state is an angle and its rate."""
    state, torque = y["state"], y["torque"]
    rates = jnp.stack([state[:, 1], torque - jnp.sin(state[:, 0])], axis=1)
    return state[1] - state[0] - h * rates.mean(axis=0)


def run(steps=1000):
    times = np.linspace(0, 12, steps + 1)
    pairs, h = np.c_[:steps, 1 : steps + 1], times[1]
    effort = psjax.ElementGroup(lambda y: h * jnp.mean(y["torque"] ** 2), {"torque": pairs})
    motion = psjax.ConstraintGroup(defect, {"state": pairs, "torque": pairs}, args=h)
    problem = psjax.Problem(
        [effort],
        {"state": (steps + 1, 2), "torque": steps + 1},
        lower={"torque": -0.4},
        upper={"torque": 0.4},
        fixed={"state": np.isin(times, (0, 12))[:, None]},
        constraints=[motion],
    )
    swings = np.pi * times / 12 * np.cos(0.6 * (times - 12))  # A straight rise may lead nowhere.
    start = {"state": np.c_[swings, 0 * times], "torque": 0 * times}
    result = psjax.minimize(problem, start)

    figure = Figure(figsize=(6, 3.2), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    above.plot(times, np.degrees(result.x["state"][:, 0]))
    below.plot(times, result.x["torque"])
    above.set(ylabel="angle, degrees")
    below.set(xlabel="time", ylabel="torque")
    return result, figure


if __name__ == "__main__":
    result, figure = run()
    print(result)
    figure.savefig("pendulum.png")
