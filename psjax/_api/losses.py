"""Robust losses ρ(z) of a residual's squared norm z, with SciPy's formulas."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._kernels.blocks import Scalar
from .._kernels.tracing import holds_tracers, real_array


class _Loss(eqx.Module):
    scale: ArrayLike = 1.0


class Huber(_Loss):
    """Huber's loss, which is quadratic for small residuals and linear for large ones.

    With z the squared norm of the residual and c the `scale` at which it counts as an outlier,
    ρ(z) = z up to z = c², and 2c√z − c² beyond.
    """

    def __call__(self, z: Scalar) -> Scalar:
        limit = self.scale * self.scale
        outlier = z > limit
        return jnp.where(
            outlier, 2 * self.scale * jnp.sqrt(jnp.where(outlier, z, limit)) - limit, z
        )


class SoftL1(_Loss):
    """A smooth form of `Huber`: ρ(z) = 2c²(√(1 + z/c²) − 1), where c is the `scale`."""

    def __call__(self, z: Scalar) -> Scalar:
        return 2 * z / (jnp.sqrt(1 + z / (self.scale * self.scale)) + 1)  # This does not cancel.


class Cauchy(_Loss):
    """A loss that nearly ignores far outliers: ρ(z) = c² log(1 + z/c²), with the `scale` c."""

    def __call__(self, z: Scalar) -> Scalar:
        limit = self.scale * self.scale
        return jnp.log1p(z / limit) * limit


def checked_loss(loss: Any, group: str) -> Any:
    """The loss, with its scale as an array so that a new one needs no new compilation."""
    if loss is not None and (not callable(loss) or isinstance(loss, type)):
        raise TypeError(
            f"{group}: loss must be a function, or an object such as psjax.Huber(1.0), not {loss!r}"
        )
    if not isinstance(loss, _Loss):
        return loss
    scale = real_array(loss.scale, f"{group}: the scale of the loss")
    if scale.shape or not (holds_tracers(scale) or 0 < scale < np.inf):
        raise ValueError(
            f"{group}: the scale of the {type(loss).__name__} loss must be one positive, finite "
            f"number, not {loss.scale!r}"
        )
    return eqx.tree_at(lambda loss: loss.scale, loss, scale)
