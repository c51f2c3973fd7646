"""The unknowns as the user holds them, in an array or a pytree, and as one flat vector."""

import bisect
import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, PyTree

from .._kernels.pytrees import hashable, unwrapped
from .._kernels.tracing import holds_tracers, is_key, real_array

# Variables are numbered with 32-bit integers.
MAX_VARIABLES = 2**31 - 1
# A message shows this many arrays of a structure.
_MOST_SHOWN = 12

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Names:
    """What messages call the first entries of a vector. It is static, and may be long."""

    given: Sequence[str] = dataclasses.field(hash=False)

    def get(self, index: int) -> str | None:
        return self.given[index] if index < len(self.given) else None


NO_NAMES = Names([])


@dataclasses.dataclass(frozen=True)
class Variables:
    """A pytree whose leaves are arrays of unknowns, or constants such as a module's functions.

    The flat vector holds the arrays one after another, in JAX's order, which sorts a dict by key.

    Attributes:
        shapes: Of each leaf, and None for a constant.
        constants: The value of each leaf, and None for an array of unknowns.
        entries: The names that a model file gives to the variables.
    """

    structure: PyTree
    shapes: tuple[Shape | None, ...]
    constants: tuple[Hashable, ...]
    entries: Names = NO_NAMES

    @staticmethod
    def declared(shape: Any) -> "Variables":
        """From the `shape` of a `Problem`."""
        if not isinstance(shape, Mapping):
            sizes = _sizes(shape, "shape must be an integer n, a pair (N, d) or a dict")
            if len(sizes) not in (1, 2):
                raise ValueError(f"shape must be n or (N, d), with positive sizes, not {shape!r}")
            return Variables(jax.tree.structure(0), (sizes,), (None,))
        if not shape or not all(isinstance(name, str) for name in shape):
            raise TypeError(f"shape must map one or more names to shapes, not {shape!r}")
        shapes = tuple(
            _sizes(shape[name], f"shape[{name!r}] must be an integer or a tuple of them")
            for name in sorted(shape)
        )
        return Variables(jax.tree.structure(dict.fromkeys(shape, 0)), shapes, (None,) * len(shape))

    @staticmethod
    def like(x0: PyTree) -> "Variables":
        """From a start. Nested lists of numbers are arrays, and so are equal rows at the top."""
        is_array = x0 is None or (type(x0) in (list, tuple) and _is_regular(x0))
        if is_array or jax.tree_util.all_leaves([x0]):
            return Variables(jax.tree.structure(0), (real_array(x0, "x0").shape,), (None,))
        leaves, structure = jax.tree.flatten_with_path(x0, is_table)
        shapes = [np.shape(leaf) if _is_unknown(x0, path, leaf) else None for path, leaf in leaves]
        pairs = zip(leaves, shapes, strict=True)
        constants = [hashable(leaf) if shape is None else None for (_, leaf), shape in pairs]
        return Variables(structure, tuple(shapes), tuple(constants))

    def __post_init__(self) -> None:
        if self.size > MAX_VARIABLES:
            raise ValueError(f"{self} has more variables than the limit, {MAX_VARIABLES:,}")

    @functools.cached_property
    def starts(self) -> list[int]:
        """Where each leaf starts in the flat vector, and where the last one ends."""
        sizes = (0 if shape is None else math.prod(shape) for shape in self.shapes)
        return list(itertools.accumulate(sizes, initial=0))

    @property
    def size(self) -> int:
        return self.starts[-1]

    @property
    def is_array(self) -> bool:
        return self.structure == jax.tree.structure(0)

    @functools.cached_property
    def names(self) -> list[str]:
        """Such as `point` or `layers[0].weight`. A lone array is `x`."""
        return [_name(path) for path, _ in jax.tree.leaves_with_path(self._numbered)]

    @property
    def unknowns(self) -> list[tuple[int, str, Shape]]:
        """The number, the name and the shape of each leaf that is not a constant."""
        leaves = enumerate(zip(self.names, self.shapes, strict=True))
        return [(i, name, shape) for i, (name, shape) in leaves if shape is not None]

    def __str__(self) -> str:
        if self.is_array:
            return f"shape {self.shapes[0]}"
        return _described(self._numbered, [(name, shape) for _, name, shape in self.unknowns])

    def __reduce__(self) -> tuple:
        fields = self._numbered, self.shapes, tuple(map(unwrapped, self.constants)), self.entries
        return _unpickled, (cloudpickle.dumps(fields),)  # A module may hold a lambda.

    def label(self, index: int) -> str:
        """An entry of the flat vector, such as `point[17, 2]`."""
        if name := self.entries.get(index):
            return name
        leaf = bisect.bisect_right(self.starts, index) - 1
        place = np.unravel_index(index - self.starts[leaf], self.shapes[leaf] or (1,))
        return self.names[leaf] + (str([int(i) for i in place]) if self.shapes[leaf] else "")

    def rows(self, indices: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """The rows that hold these entries: a label such as `point[17]`, and all its entries."""
        for i, name, shape in self.unknowns:
            start, length = self.starts[i], math.prod(shape[1:])
            inside = indices[(start <= indices) & (indices < self.starts[i + 1])]
            for row in dict.fromkeys(((inside - start) // length).tolist()):
                yield name + f"[{row}]" * bool(shape), start + row * length + np.arange(length)

    def flat(self, x: PyTree, what: str) -> Any:
        """A user's point as a vector. Inside a trace, float32 sets the precision and so stays."""
        if self.is_array:
            if isinstance(x, Mapping | eqx.Module):
                raise self.mismatch(x, what)
            array = _real(x, what)
            alike = array.shape in (self.shapes[0], (self.size,))
            if not alike and (array.shape, self.size) != ((), 1):
                raise ValueError(f"{what} has shape {array.shape}, but the variables have {self}")
            return array.reshape(self.size)
        leaves = self.spread(x, what, whole=True)
        arrays = [_real(leaves[i], f"{name} in {what}") for i, name, _ in self.unknowns]
        if [array.shape for array in arrays] != [shape for *_, shape in self.unknowns]:
            raise self.mismatch(x, what)
        for name, ours, theirs in zip(
            self.names, map(unwrapped, self.constants), leaves, strict=True
        ):
            if _is_number(ours) and _is_number(theirs) and not np.array_equal(ours, theirs):
                raise ValueError(
                    f"{name} in {what} is not a variable, and differs from the value with which "
                    "the problem was built. Call Problem.from_function again."
                )
        return joined(arrays)

    def describes(self, x: PyTree) -> bool:
        """Whether x has the structure and the shapes of these variables."""
        try:
            self.flat(x, "x")
        except ValueError:
            return False
        return True

    def unflat(self, vector: Array | np.ndarray, constants: bool = False) -> PyTree:
        """The user's structure, with None for its constants unless they are asked for."""
        leaves = [unwrapped(each) if constants else None for each in self.constants]
        for i, _, shape in self.unknowns:
            leaves[i] = vector[self.starts[i] : self.starts[i + 1]].reshape(shape)[()]
        return self.structure.unflatten(leaves)

    def spread(self, given: PyTree, what: str, whole: bool = False, kind: Any = ()) -> list[Any]:
        """What a tree holds for each leaf.

        Unless it must be whole, a number or an object of this `kind` stands for a whole branch, and
        a dict may leave out names.
        """
        found: list[Any] = [None] * len(self.shapes)

        def visit(ours: PyTree, theirs: PyTree) -> None:
            is_single = theirs is None or (_is_numeric(theirs) and not np.ndim(theirs))
            if isinstance(theirs, kind) or (is_single and not whole):
                for leaf in jax.tree.leaves(ours):
                    found[leaf] = theirs
            elif isinstance(ours, int):
                if isinstance(theirs, Mapping | eqx.Module) and self.shapes[ours] is not None:
                    raise self.mismatch(given, what)
                found[ours] = theirs
            elif isinstance(ours, Mapping) and isinstance(theirs, Mapping):
                if theirs.keys() - ours.keys() or (whole and ours.keys() - theirs.keys()):
                    raise self.mismatch(given, what)
                for key in theirs:
                    visit(ours[key], theirs[key])
            else:
                (branches, node), (their_branches, their_node) = map(_one_level, (ours, theirs))
                if node != their_node:
                    raise self.mismatch(given, what)
                for pair in zip(branches, their_branches, strict=True):
                    visit(*pair)

        visit(self._numbered, given)
        return found

    def mismatch(self, given: PyTree, what: str) -> ValueError:
        leaves = jax.tree.leaves_with_path(given, is_table)
        arrays = [(_name(path), np.shape(x)) for path, x in leaves if _is_numeric(x) or is_table(x)]
        is_array = len(leaves) == 1 and not leaves[0][0] and arrays
        theirs = f"an array of shape {arrays[0][1]}" if is_array else _described(given, arrays)
        ours = f"an array of {self}" if self.is_array else self
        return ValueError(f"{what} is {theirs}, but the variables are {ours}")

    @functools.cached_property
    def _numbered(self) -> PyTree:
        return self.structure.unflatten(range(len(self.shapes)))


def joined(arrays: Sequence[Any]) -> Any:
    """The entries of several arrays in one vector."""
    if len(arrays) == 1:
        return arrays[0].ravel()
    return (jnp if holds_tracers(arrays) else np).concatenate([each.ravel() for each in arrays])


def is_table(node: Any) -> bool:
    """Whether it is a list of numbers, or of such lists."""
    return isinstance(node, list) and all(np.isscalar(x) or is_table(x) for x in node)


def _is_regular(rows: Any) -> bool:
    if holds_tracers(rows):
        return all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(rows))
    try:
        return np.asarray(rows).dtype != object
    except (TypeError, ValueError):
        return False


def _is_numeric(leaf: Any) -> bool:
    return eqx.is_array_like(leaf) and not is_key(leaf)


def _is_number(leaf: Any) -> bool:
    return _is_numeric(leaf) and not holds_tracers(leaf)


def _is_unknown(tree: PyTree, path: KeyPath, leaf: Any) -> bool:
    """Integers are starting values in dicts, lists and tuples, and sizes or indices in objects."""
    if not _is_numeric(leaf) and not is_table(leaf):
        return False
    kind = (leaf if eqx.is_array(leaf) else np.asarray(leaf)).dtype.kind
    if kind not in "iu":
        return kind not in "bUS"
    for key in path:
        if not isinstance(tree, Mapping | list | tuple):
            return False
        branches = jax.tree.leaves_with_path(tree, lambda each, node=tree: each is not node)
        tree = dict(branches)[(key,)]
    return True


def _real(x: Any, what: str) -> Any:
    array = real_array(x, what)
    return array.astype(np.float32) if getattr(x, "dtype", None) == np.float32 else array


def _sizes(shape: Any, rule: str) -> Shape:
    try:
        sizes = tuple(map(operator.index, shape if np.ndim(shape) else [shape]))
    except (TypeError, ValueError):
        raise TypeError(f"{rule}, not {shape!r}") from None
    if min(sizes, default=1) < 1:
        raise ValueError(f"{rule}, with positive sizes, not {shape!r}")
    return sizes


def _one_level(node: PyTree) -> tuple[list[PyTree], PyTree]:
    return jax.tree.flatten(node, lambda each: each is not node)


def _name(path: KeyPath) -> str:
    first = getattr(path[0], "key", getattr(path[0], "name", None)) if path else None
    if isinstance(first, str):
        return first + jax.tree_util.keystr(path[1:])
    return "x" + jax.tree_util.keystr(path)


def _described(tree: PyTree, arrays: list[tuple[str, Shape]]) -> str:
    shown = [f"{name}: {shape}" for name, shape in arrays[:_MOST_SHOWN]]
    return f"a {type(tree).__name__} {{{', '.join(shown + ['…'] * (len(arrays) > _MOST_SHOWN))}}}"


def _unpickled(data: bytes) -> Variables:
    numbered, shapes, constants, *names = cloudpickle.loads(data)
    return Variables(jax.tree.structure(numbered), shapes, tuple(map(hashable, constants)), *names)
