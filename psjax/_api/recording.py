"""An element function, with a recording of what it computed when its `Problem` was built."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._kernels import flow
from .._kernels.programs import Program, fingerprint, program_of
from .._kernels.pytrees import Module, Packed, replaced
from .._kernels.snapshots import Snapshot
from .._kernels.tracing import DOUBLE, dtype_in, holds_tracers, own_settings
from .._structure.group import Formula
from . import functions
from .overflow import warn_of_overflow
from .variables import Shape

_OUTPUTS = {
    "value": functions.scalar,
    "terms": functions.terms,
    "rows": functions.constraint_values,
}


@dataclasses.dataclass(frozen=True)
class Recording:
    """What a function computed when it was traced. A traced constant is None here.

    It is compared by value, so that a caller's `jit` tells two problems apart by it.

    Attributes:
        program: It is shared with all functions that have the same first two derivatives.
        exact_program: It is shared only with those that have the same derivatives of any order,
            which a caller's transformation may ask for.
    """

    program: Program
    exact_program: Program
    fingerprints: tuple[bytes | None, ...]
    constants: list[Array | None] = dataclasses.field(compare=False)
    output_shape: Shape

    @staticmethod
    def of(snapshot: Snapshot) -> tuple["Recording", list[Array]]:
        """With the traced values that the function closes over."""
        traced, kin = snapshot.traced, tuple(snapshot.open_calls)
        program, constants = program_of(traced)
        exact = program_of(traced, kin)[0] if kin else program
        known = [None if holds_tracers(value) else value for value in constants]
        prints = tuple(None if value is None else fingerprint(value) for value in known)
        recording = Recording(program, exact, prints, known, traced.out_avals[0].shape)
        return recording, list(filter(holds_tracers, constants))

    def __reduce__(self) -> tuple:
        return type(None), ()  # A jaxpr cannot be pickled, so the copy is traced when it is used.

    def __deepcopy__(self, _: dict) -> "Recording":
        return self


class ElementFunction(Module):
    """A user's function with its `args`, and any loss.

    Attributes:
        returns: The element's value, its residual, its terms of sums, or those of constraints.
        inputs: The shape of y, under the name "", or that of each name in the dict y.
        closed_over: Traced values, as leaves so that derivatives reach them.
    """

    shared: Packed[tuple]
    returns: Literal["value", "residual", "terms", "rows"] = eqx.field(static=True)
    inputs: tuple[tuple[str, Shape], ...] = eqx.field(static=True, default=())
    is_named: bool = eqx.field(static=True, default=False)
    recording: Recording | None = eqx.field(static=True, default=None)
    closed_over: list[Array] = eqx.field(default_factory=list)

    def recorded(
        self, inputs: tuple[tuple[str, Shape], ...], params: PyTree, label: str
    ) -> "ElementFunction":
        """With a recording of what it computes now, for these shapes."""
        function = replaced(self, inputs=inputs)
        precision = jnp.result_type(float) if holds_tracers((params, self.shared)) else DOUBLE
        recording, closed_over = function._trace(params, label, precision)
        return replaced(function, recording=recording, closed_over=closed_over)

    def formula(self, params: PyTree, label: str, precision: np.dtype) -> Formula:
        recording, closed_over = self.recording, self.closed_over
        with flow.running(direct=False):
            if recording is None or not (closed_over or self._fits(params, precision)):
                self._require_unchanged(params, label)
                recording, closed_over = self._trace(params, label, precision)
        traced = iter(closed_over)
        constants = [next(traced) if value is None else value for value in recording.constants]
        program = recording.program if flow.is_direct() else recording.exact_program
        return Formula(constants, jax.tree.leaves(self.shared), program)

    def _arguments(self, params: PyTree, precision: np.dtype) -> PyTree:
        """The shapes and types of y, of one row of `params`, and of the shared arrays."""

        def kind(leaf: Array, first_axis: int = 0) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(leaf.shape[first_axis:], dtype_in(precision, leaf))

        shape = (sum(self._sizes),) if self.is_named else self.inputs[0][1]
        row = jax.tree.map(lambda leaf: kind(leaf, 1), params)
        return jax.ShapeDtypeStruct(shape, precision), row, jax.tree.map(kind, self.shared)

    @property
    def _sizes(self) -> list[int]:
        return [math.prod(shape) for _, shape in self.inputs]

    def _call(self, y: Any, params: PyTree, shared: Packed) -> Any:
        fn, args, *loss = shared.unpack()
        if self.is_named:
            pieces = zip(self.inputs, jax.lax.split(y, self._sizes), strict=True)
            y = {name: piece.reshape(shape) for (name, shape), piece in pieces}
        output = fn(y, *(extra for extra in (params, args) if extra is not None))
        if self.returns == "residual":
            return functions.least_squares(output, *loss)
        return _OUTPUTS[self.returns](output)

    def _trace(
        self, params: PyTree, label: str, precision: np.dtype
    ) -> tuple[Recording, list[Array]]:
        shapes, arguments = dict(self.inputs), functools.partial(self._arguments, params)
        y = f"y of shape {shapes if self.is_named else shapes['']}"
        snapshot = functions.checked_trace(self._call, label, y, arguments, precision)
        names = list(shapes) * self.is_named
        functions.refuse_reads_past_the_end(snapshot.traced.jaxpr, label, names)
        if not type(self.shared.unpack()[0]).__module__.startswith("psjax._"):
            leaves = jax.tree.leaves(params), jax.tree.leaves(self.shared)
            warn_of_overflow(snapshot.traced, *leaves, label)
        return Recording.of(snapshot)

    def _fits(self, params: PyTree, precision: np.dtype) -> bool:
        wanted = jax.tree.leaves(self._arguments(params, precision))
        kinds = tuple((each.shape, each.dtype) for each in wanted)
        return self.recording is not None and self.recording.program.inputs == kinds

    def _require_unchanged(self, params: PyTree, label: str) -> None:
        """Another precision needs another trace, which must be of the same function."""
        with own_settings():
            if not self._fits(params, DOUBLE):
                return
        assert self.recording is not None
        require_unchanged(self.recording, lambda: self._trace(params, label, DOUBLE)[0], label)


def require_unchanged(old: Recording, record: Callable[[], Recording], label: str) -> None:
    """A function whose recordings never agree, as with a new closure in each, cannot be checked."""

    def agree(one: Recording, other: Recording) -> bool:
        return one.program is other.program and one.fingerprints == other.fingerprints

    if not agree(now := record(), old) and agree(now, record()):
        raise ValueError(
            f"{label}: a value that the function reads has changed since the Problem was built, "
            "and a solve in single precision must trace it again. Build the Problem again, or pass "
            "the value as args."
        )
