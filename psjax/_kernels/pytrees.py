"""Making objects fit to be arguments of compiled code."""

import copy
import dataclasses
from collections.abc import Hashable
from typing import Any, Generic, TypeVar, dataclass_transform

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field of a `pytree` that is part of the program, and not data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that JAX can take apart, ten times faster than an Equinox module."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def replaced(module: T, **fields: object) -> T:
    """A copy with other fields, for a module whose `__init__` checks a user's input instead."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


class Module(eqx.Module):
    # Equinox would make a pytree of every bound method, which takes longer than most of them do.
    __getattribute__ = object.__getattribute__


class Choice(Module):
    """A Hessian model, solver, preconditioner or globalization. Subclasses declare fields."""


def is_extension(choice: Choice) -> bool:
    """Whether a model or a solver, or its preconditioner, has a class that is not psjax's."""
    parts = [part for part in vars(choice).values() if isinstance(part, Choice)]
    return not type(choice).__module__.startswith("psjax._") or any(map(is_extension, parts))


@pytree
class Packed(Generic[T]):
    """Any pytree as an argument of compiled code: its arrays are data and the rest is program."""

    arrays: list[Array | None]
    rest: tuple[Hashable, ...] = static()
    structure: PyTree = static()

    def unpack(self) -> T:
        others = map(unwrapped, self.rest)
        leaves = [b if a is None else a for a, b in zip(self.arrays, others, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def __reduce__(self) -> tuple:
        return pack, (self.unpack(),)  # The structure of an Equinox module does not survive pickle.


def pack(tree: T) -> Packed[T]:
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    rest = tuple(None if eqx.is_array(leaf) else hashable(leaf) for leaf in leaves)
    return Packed(arrays, rest, structure)


class _ByIdentity:
    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def hashable(value: object) -> Hashable:
    """The value, or a stand-in that is equal only for the same object if it has no hash."""
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


def unwrapped(value: Hashable) -> Any:
    """The inverse of `hashable`."""
    return value.value if isinstance(value, _ByIdentity) else value
