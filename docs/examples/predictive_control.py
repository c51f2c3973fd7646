"""Predictive control: plan 40 steps ahead, take the first, and plan again from the old plan."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import psjax

HORIZON, H, MOST_TORQUE = 40, 0.1, 0.5


def following(state, torque):
    """One step of a pendulum by the midpoint rule. A state is its tilt and the tilt's rate."""

    def rates(state):
        return jnp.array([state[1], jnp.sin(state[0]) + torque])

    return state + H * rates(state + H / 2 * rates(state))


def defect(y):
    return y["state"][1] - following(y["state"][0], y["torque"])


def cost(y):
    return H * (jnp.sum(y["state"] ** 2) + 0.1 * y["torque"] ** 2)


def planning():
    """The first state of a plan is fixed at the value that the start gives it."""
    steps, pairs = np.arange(HORIZON), np.c_[:HORIZON, 1 : HORIZON + 1]
    return psjax.Problem(
        [psjax.ElementGroup(cost, {"state": steps + 1, "torque": steps})],
        {"state": (HORIZON + 1, 2), "torque": HORIZON},
        lower={"torque": -MOST_TORQUE},
        upper={"torque": MOST_TORQUE},
        fixed={"state": np.arange(HORIZON + 1)[:, None] == 0},
        constraints=[psjax.ConstraintGroup(defect, {"state": pairs, "torque": steps})],
    )


def shifted(array):
    """Without its first step, and with the last one twice."""
    return np.concatenate([array[1:], array[-1:]])


def control(steps):
    """It yields the start, the multipliers and the result of each solve. Gusts hit the pendulum."""
    problem, rng, state = planning(), np.random.default_rng(0), np.array([0.4, 0.0])
    plan, multipliers = {"state": np.zeros((HORIZON + 1, 2)), "torque": np.zeros(HORIZON)}, None
    for step in range(steps):
        plan["state"][0] = state
        result = psjax.minimize(problem, plan, multipliers=multipliers)
        yield plan, multipliers, result
        gust = 0.002 * rng.normal() + 0.35 * (step == 50) - 0.3 * (step == 90)
        state = following(state, result.x["torque"][0]) + np.array([0, gust])
        plan, multipliers = jax.tree.map(shifted, (result.x, result.multipliers))


def run(steps=130):
    results = [result for *_, result in control(steps)]
    times = H * np.arange(steps)

    figure = Figure(figsize=(6, 4.2), layout="constrained")
    angle, torque, work = figure.subplots(3, sharex=True, height_ratios=[2, 2, 1])
    angle.plot(times, [np.degrees(each.x["state"][0, 0]) for each in results])
    torque.step(times, [each.x["torque"][0] for each in results], where="post")
    work.bar(times, [each.nit for each in results], H, color="0.5")
    angle.set(ylabel="angle, degrees")
    torque.set(ylabel="torque")
    work.set(xlabel="time", ylabel="iterations")
    return results, figure


if __name__ == "__main__":
    results, figure = run()
    print(results[-1])
    figure.savefig("predictive_control.png")
