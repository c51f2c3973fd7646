"""A plain function of the user's variables, as a function of one vector."""

from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from .._detection import value_and_gradient
from .._kernels import flow, jaxprs
from .._kernels.snapshots import Snapshot
from .._kernels.tracing import DOUBLE, for_user, is_transformed, own_settings
from .._kernels.views import reading_views
from .functions import checked_trace, constraint_values, objective_value
from .overflow import warn_of_overflow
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
        self._aux: Callable[[np.ndarray], PyTree] | None = None

    def record(self, start: np.ndarray) -> ClosedJaxpr:
        self._snapshot = self._trace(self._call)
        self.traced, self._start = self._snapshot.traced, start
        warn_of_overflow(self.traced, [], [], self._constraint or "f")
        self._aux = self._recorded_aux() if self._has_aux else None
        return self.traced

    def __call__(self, x: Array) -> Array:
        if self.traced is None:
            return self._call(x)
        if x.dtype == DOUBLE:
            return jaxprs.evaluate(self.traced, [x])[0]
        with own_settings():
            old, label = Recording.of(self._snapshot)[0], self._constraint or "f"
            require_unchanged(old, lambda: Recording.of(self._trace(self._call))[0], label)
        return self._call(x)

    def aux(self, x: PyTree) -> PyTree:
        """What else the function returns at a point."""
        x = self._variables.flat(x, "x")
        if is_transformed(x, self._args):
            return self._output(jnp.asarray(x))[1]
        with own_settings(), flow.running(direct=True):
            aux = self._aux(x) if self._aux else self._called_for_aux(x)
            return jax.tree.map(lambda a: for_user(a) if isinstance(a, jax.Array) else a, aux)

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

    def _trace(self, function: Callable[[Array], PyTree]) -> Snapshot:
        variables = self._variables
        described = f"x of {variables}" if variables.is_array else str(variables)

        def vector(precision: np.dtype) -> list[jax.ShapeDtypeStruct]:
            return [jax.ShapeDtypeStruct((variables.size,), precision)]

        return checked_trace(function, self._constraint or "f", described, vector, DOUBLE)

    def _called_for_aux(self, x: np.ndarray) -> PyTree:
        """A function that changes with JAX's flag is called as the user would call it."""
        with own_settings(not self._snapshot.is_widened), reading_views(self._output, widens=True):
            return self._output(jnp.asarray(x))[1]

    def _recorded_aux(self) -> Callable[[np.ndarray], PyTree] | None:
        """Strings and numbers are kept as they are. None if another object may hide arrays."""
        leaves, structure = [], jax.tree.structure(None)

        def arrays(x: Array) -> list[Array]:
            nonlocal leaves, structure
            found, structure = jax.tree.flatten(self._output(x)[1])
            leaves = [None if isinstance(leaf, jax.Array) else leaf for leaf in found]
            return [leaf for leaf in found if isinstance(leaf, jax.Array)]

        traced = self._trace(arrays).traced

        def at(x: np.ndarray) -> PyTree:
            values = map(jnp.asarray, jaxprs.evaluate(traced, [x]))
            return structure.unflatten([next(values) if a is None else a for a in leaves])

        is_plain = all(a is None or np.isscalar(a) or isinstance(a, np.ndarray) for a in leaves)
        return at if is_plain else None


def _unpickled(fields: bytes, start: np.ndarray, signature: np.ndarray) -> PlainFunction:
    function = PlainFunction(*cloudpickle.loads(fields))
    function.record(start)
    floor = _SAME * np.abs(signature[np.isfinite(signature)]).max(initial=0)
    if not np.allclose(function.signature(), signature, 0, floor, equal_nan=True):
        raise ValueError(
            "the function of this pickled problem reads a global whose value is now different. "
            "Pass such values to from_function as args."
        )
    return function
