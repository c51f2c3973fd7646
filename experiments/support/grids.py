"""Optimal power flow in polar form, from a case in MATPOWER's format.

The variables are each bus's voltage angle and size, each generator's real and reactive power, and
the real and reactive flow into each end of each branch. The rows are Ohm's law at each end, the two
balances at each bus, the thermal limits and the limits on the differences of angles.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from psjax import ConstraintGroup, ElementGroup, Problem

from .ipopt import Limits

_REFERENCE, _ISOLATED = 3, 4


class Grid(NamedTuple):
    """In units of the base power. An *end* is one side of a branch: all first ends, then the rest.

    Attributes:
        near, far: For each end, its bus and that of the other end.
        own, mutual: The current into an end is own·V(near) + mutual·V(far).
        costs: For each generator, the factors of p², p and 1.
    """

    demands: np.ndarray
    shunts: np.ndarray
    homes: np.ndarray
    costs: np.ndarray
    near: np.ndarray
    far: np.ndarray
    own: np.ndarray
    mutual: np.ndarray
    ratings: np.ndarray
    angles: np.ndarray
    bounds: np.ndarray

    @staticmethod
    def read(file: Path) -> "Grid":
        text = re.sub(r"%.*", "", file.read_text(errors="replace"))

        def table(name: str) -> np.ndarray:
            rows = text.split(f"mpc.{name} = [")[1].split("]")[0].split(";")
            return np.array([row.split() for row in rows if row.strip()], float)

        base = float(text.split("mpc.baseMVA =")[1].split(";")[0])
        bus, gen, cost, branch = map(table, ("bus", "gen", "gencost", "branch"))
        bus = bus[bus[:, 1] != _ISOLATED]
        cost, gen, branch = cost[gen[:, 7] > 0], gen[gen[:, 7] > 0], branch[branch[:, 10] > 0]
        number = np.vectorize({label: i for i, label in enumerate(bus[:, 0])}.get)
        first, second = number(branch[:, 0]), number(branch[:, 1])
        series = 1 / (branch[:, 2] + 1j * branch[:, 3])
        tap = np.where(branch[:, 8], branch[:, 8], 1) * np.exp(1j * np.radians(branch[:, 9]))
        whole, rating = series + 0.5j * branch[:, 4], np.where(branch[:, 5], branch[:, 5], np.inf)
        ratings, free = np.tile(rating / base, 2), np.where(bus[:, 1] == _REFERENCE, 0, np.inf)
        lower = np.r_[-free, bus[:, 12], gen[:, 9] / base, gen[:, 4] / base, -ratings, -ratings]
        upper = np.r_[free, bus[:, 11], gen[:, 8] / base, gen[:, 3] / base, ratings, ratings]
        return Grid(
            demands=bus[:, 2:4] / base,
            shunts=bus[:, 4:6] * [1, -1] / base,
            homes=number(gen[:, 0]),
            costs=cost[:, 4:7] * [base**2, base, 1],
            near=np.r_[first, second],
            far=np.r_[second, first],
            own=np.r_[whole / abs(tap) ** 2, whole],
            mutual=-np.r_[series / tap.conj(), series / tap],
            ratings=ratings,
            angles=np.radians(branch[:, 11:13]),
            bounds=np.array([lower, upper]),
        )

    @property
    def places(self) -> list[np.ndarray]:
        """In x, of the angles, the sizes, the generators' p and q, and the ends' p and q."""
        counts = np.repeat([len(self.demands), len(self.homes), len(self.near)], 2)
        return np.split(np.arange(counts.sum()), counts.cumsum()[:-1])

    @property
    def start(self) -> np.ndarray:
        return 1.0 * np.isin(np.arange(self.bounds.shape[1]), self.places[1])

    def problem(self) -> tuple[Problem, np.ndarray]:
        angle, size, made_p, made_q, p, q = self.places
        near, far, half = self.near, self.far, len(self.angles)

        def cost(y: Any, factors: Any) -> Any:
            return factors[0] * y[0] ** 2 + factors[1] * y[0] + factors[2]

        def ohm(y: Any, numbers: Any) -> Any:
            (g, b, mutual_g, mutual_b), difference = numbers, y[0] - y[1]
            cos, sin = y[2] * y[3] * jnp.cos(difference), y[2] * y[3] * jnp.sin(difference)
            real = g * y[2] ** 2 + mutual_g * cos + mutual_b * sin
            return jnp.array([real - y[4], -b * y[2] ** 2 - mutual_b * cos + mutual_g * sin - y[5]])

        reads = np.c_[angle[near], angle[far], size[near], size[far], p, q]
        numbers = self.own.real, self.own.imag, self.mutual.real, self.mutual.imag
        parts = [
            ConstraintGroup(lambda y: y, np.c_[made_p, made_q], rows=self.homes),
            ConstraintGroup(lambda y: -y, np.c_[p, q], rows=near),
            ConstraintGroup(lambda y, shunt: -shunt * y[0] ** 2, size[:, None], params=self.shunts),
        ]
        pairs, (least, most) = reads[:half, :2], self.angles.T
        constraints = [
            ConstraintGroup(ohm, reads, params=numbers),
            ConstraintGroup.sum(parts, lower=self.demands, upper=self.demands, name="balance"),
            ConstraintGroup(lambda y: y @ y, np.c_[p, q], lower=None, upper=self.ratings**2),
            ConstraintGroup(lambda y: y[0] - y[1], pairs, lower=least, upper=most),
        ]
        costs = ElementGroup(cost, made_p[:, None], params=self.costs)
        return Problem([costs], len(self.start), *self.bounds, constraints=constraints), self.start

    def in_casadi(self) -> tuple[Any, Any, Any, np.ndarray, Limits]:
        """x, f and c, with the start and the limits. The flows are written with phase angles."""
        import casadi

        x = casadi.SX.sym("x", len(self.start))
        angle, size, made_p, made_q, p, q = (x[each.tolist()] for each in self.places)
        near, far, dense = self.near.tolist(), self.far.tolist(), casadi.DM

        def at_buses(buses: np.ndarray, flows: Any) -> Any:
            entries = np.ones(len(buses)), (buses, np.arange(len(buses)))
            return dense(scipy.sparse.csc_matrix(entries, (len(self.demands), len(buses)))) @ flows

        difference = angle[near] - angle[far]
        phase, product = (
            difference - np.angle(self.mutual),
            size[near] * size[far] * abs(self.mutual),
        )
        ohm = casadi.horzcat(
            size[near] ** 2 * self.own.real + product * casadi.cos(phase) - p,
            -(size[near] ** 2) * self.own.imag + product * casadi.sin(phase) - q,
        )
        balance = at_buses(self.homes, casadi.horzcat(made_p, made_q))
        balance -= at_buses(self.near, casadi.horzcat(p, q))
        balance -= dense(self.shunts) * casadi.repmat(size**2, 1, 2)
        c = casadi.vertcat(ohm.T[:], balance.T[:], p**2 + q**2, difference[: len(self.angles)])
        f = casadi.sum1(made_p**2 * self.costs[:, 0] + made_p * self.costs[:, 1] + self.costs[:, 2])
        equal = np.r_[np.zeros(ohm.numel()), self.demands.ravel()]
        low = np.r_[equal, np.full(len(near), -np.inf), self.angles[:, 0]]
        high = np.r_[equal, self.ratings**2, self.angles[:, 1]]
        return x, f, c, self.start, Limits(*self.bounds, low, high)
