"""A plain function of the user's variables, as a function of one vector."""

from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from .._detection import value_and_gradient
from .._kernels.tracing import DOUBLE, is_transformed, to_host
from .functions import checked_trace, constraint_values, objective_value
from .recording import Recording, require_unchanged
from .variables import Variables

# A function that was pickled must give its old value and gradient again, to this share of them.
_SAME = 1e-12


class PlainFunction:
    """Once it is recorded, it keeps the values that it read then."""

    def __init__(
        self,
        f: Callable[..., Any],
        args: tuple,
        has_aux: bool,
        variables: Variables,
        constraint: str | None = None,
    ) -> None:
        """The function of a constraint comes with its label, and returns an array."""
        self._f, self._args, self._has_aux, self._variables = f, args, has_aux, variables
        self._constraint = constraint
        self.traced: ClosedJaxpr | None = None
        self._start = np.empty(0)

    def record(self, start: np.ndarray) -> ClosedJaxpr:
        self.traced, self._start = self._trace(), start
        return self.traced

    def __call__(self, x: Array) -> Array:
        if self.traced is None:
            return self._call(x)
        if x.dtype == DOUBLE:
            return jax.core.eval_jaxpr(self.traced.jaxpr, self.traced.consts, x)[0]
        with jax.enable_x64(True):
            old, label = Recording.of(self.traced)[0], self._constraint or "f"
            require_unchanged(old, lambda: Recording.of(self._trace())[0], label)
        return self._call(x)

    def aux(self, x: PyTree) -> PyTree:
        """What else the function returns at a point."""
        x = self._variables.flat(x, "x")
        if is_transformed(x, self._args):
            return self._output(jnp.asarray(x))[1]
        with jax.enable_x64(True):
            aux = self._output(jnp.asarray(x))[1]
        return jax.tree.map(
            lambda leaf: to_host(leaf) if isinstance(leaf, jax.Array) else leaf, aux
        )

    def __reduce__(self) -> tuple:
        """The copy traces the function again, and checks that it is still the same."""
        fields = cloudpickle.dumps(
            (self._f, self._args, self._has_aux, self._variables, self._constraint)
        )
        return _unpickled, (fields, self._start, self.signature())

    def __deepcopy__(self, _: dict) -> "PlainFunction":
        return self

    def signature(self) -> np.ndarray:
        """The value and the gradient at the start, and at a point near it."""
        assert self.traced is not None
        nearby = self._start + 1e-3 * (abs(self._start) + 1) * np.cos(np.arange(len(self._start)))
        return np.hstack(
            [*map(np.hstack, map(value_and_gradient(self.traced), (self._start, nearby)))]
        )

    def _output(self, x: Array) -> Any:
        return self._f(self._variables.unflat(x, constants=True), *self._args)

    def _call(self, x: Array) -> Array:
        if self._constraint is not None:
            return constraint_values(self._output(x))
        return objective_value(self._output(x), self._has_aux)

    def _trace(self) -> ClosedJaxpr:
        variables = self._variables
        described = f"x of {variables}" if variables.is_array else str(variables)
        vector = jax.ShapeDtypeStruct((variables.size,), DOUBLE)
        return checked_trace(self._call, self._constraint or "f", described, vector)


def _unpickled(fields: bytes, start: np.ndarray, signature: np.ndarray) -> PlainFunction:
    function = PlainFunction(*cloudpickle.loads(fields))
    with jax.enable_x64(True):
        function.record(start)
    floor = _SAME * np.abs(signature[np.isfinite(signature)]).max(initial=0)
    if not np.allclose(function.signature(), signature, 0, floor, equal_nan=True):
        raise ValueError(
            "the function of this pickled problem reads a global whose value is now different. "
            "Pass such values to from_function as args."
        )
    return function
