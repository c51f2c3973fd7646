"""How the barrier parameter μ falls. It is measured in the unit of f.

While the run makes progress, μ is *free*, and each step predicts it by Mehrotra's rule. Otherwise
it is held until its barrier problem is roughly solved, as Fiacco and McCormick do. The
switch between the two is that of Nocedal, Wächter and Waltz (2009).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._iteration.duals import Duals
from ..._kernels import flow
from ..._kernels.blocks import Scalar, Vector
from ..._kernels.flow import xp
from .barrier import Box, Primal, Sides, longest_share

_FIRST = 0.1
# μ stays free while the error is under this share of the largest of the last few.
_PROGRESS, _REMEMBERED = 0.9999, 4
# It is then held at this share of the mean z·gap.
_HELD = 0.8
# A barrier problem is solved at an error of this many times μ. Then μ falls by the factor, or to
# the power if that is less.
_SOLVED, _FALL, _POWER = 10.0, 0.2, 1.5
# A free μ falls faster than a held one only down to this share of the mean error in the other
# conditions, which a matrix with a far smaller μ could not remove. Ablation "μ follows the error".
_SHARE_OF_ERROR = 1e-4


class BarrierErrors(NamedTuple):
    """In the barrier problem's conditions, in the units of the run's `Scales`."""

    balance: Scalar  # the largest, of stationarity and of feasibility
    least: Scalar  # z·gap
    most: Scalar
    mean: Scalar
    total: Scalar  # the sum of the three root mean squares
    typical: Scalar  # the sum of the means for stationarity and feasibility

    @staticmethod
    def of(
        box: Box, z: Sides, here: Primal, slope: Vector, duals: Duals, restores: Array
    ) -> "BarrierErrors":
        unit, _, rows = duals.scales
        dual = abs(slope + z[1] - z[0]) * box.movable * box.units / unit
        primal, products = abs(here.residuals / rows) * ~restores, z * here.gaps / unit
        squares = xp.stack([(dual**2).mean(), (primal**2).mean(), box.mean(products**2)])
        return BarrierErrors(
            balance=xp.maximum(dual.max(), primal.max()),
            least=xp.where(box.has_bound, products, xp.inf).min(),
            most=xp.where(box.has_bound, products, -xp.inf).max(),
            mean=box.mean(products),
            total=xp.sqrt(squares).sum(),
            typical=dual.mean() + primal.mean(),
        )

    def at(self, mu: Scalar | float) -> Scalar:
        return xp.maximum(self.balance, xp.maximum(self.most - mu, mu - self.least))


class BarrierParameter(NamedTuple):
    mu: Scalar
    is_free: Bool[Array, ""]
    errors: Float[Array, " remembered"]
    may_be_free: Bool[Array, ""]  # there are bounds, and it was free at the start

    @staticmethod
    def first(mean: Scalar, is_free: Array) -> "BarrierParameter":
        errors = xp.full(_REMEMBERED, xp.inf, mean.dtype)
        mu = xp.where(mean > 0, xp.minimum(mean, _FIRST), _FIRST + mean)
        return BarrierParameter(mu, is_free & (mean > 0), errors, is_free & (mean > 0))

    def revised(
        self, errors: BarrierErrors, is_tiny: Array, has_moved: Array
    ) -> "BarrierParameter":
        is_free = self.may_be_free & has_moved & (errors.total <= _PROGRESS * self.errors.max())
        held = xp.maximum(_HELD * errors.mean, least_mu(self.mu))
        mu = xp.where(self.is_free, held, lowered(self.mu, errors, is_tiny))
        remembered = xp.concatenate([errors.total[None], self.errors[:-1]])
        return self._replace(
            mu=xp.where(is_free, self.mu, mu),
            is_free=is_free,
            errors=flow.select(is_free, remembered, self.errors),
        )


def least_mu(like: Scalar) -> float:
    return float(np.finfo(like.dtype).eps) ** 1.5


def lowered(mu: Scalar, errors: BarrierErrors, is_spent: Array) -> Scalar:
    """μ after an iteration in which it was held. That `is_spent` if it could not move."""

    def lower(mu: Scalar) -> Scalar:
        return xp.maximum(xp.minimum(_FALL * mu, mu**_POWER), least_mu(mu))

    def is_solved(mu: Scalar) -> Array:
        return (errors.at(mu) <= _SOLVED * mu) & (mu > least_mu(mu))

    return flow.while_loop(is_solved, lower, xp.where(is_spent, lower(mu), mu))


def predicted(
    schedule: BarrierParameter,
    box: Box,
    now: tuple[Sides, Sides],
    changes: tuple[Sides, Sides],
    unit: Scalar,
    error: Scalar,
) -> tuple[BarrierParameter, Sides]:
    """μ for the next step, from the gaps and z and their changes in the step for μ = 0.

    The second result is what that step would add to each z·gap beyond its linear prediction.
    """
    gaps, z = (longest_share(a, da, 0.0) * da for a, da in zip(now, changes, strict=True))
    mean, reached = box.mean(now[0] * now[1]), box.mean((now[0] + gaps) * (now[1] + z))
    mu = xp.minimum((reached / mean) ** 3, 100) * mean / unit
    mu = xp.maximum(mu, xp.minimum(_FALL * mean / unit, _SHARE_OF_ERROR * error))
    return schedule._replace(mu=xp.maximum(mu, least_mu(mu))), gaps * z
