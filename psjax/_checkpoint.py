"""Saving a run and resuming it.

A checkpoint is a NumPy `.npz` archive without pickles. `header` is a JSON text with the format's
version and what identifies the run, and `history` is its table. Every other entry is named by its
path: an array of the state, such as `state.point.x`, or of the matrix last `factored`, which may be
needed again as a preconditioner. A release that renames or adds such an array raises `VERSION`, and
converts older archives in `_read`.
"""

import contextlib
import hashlib
import json
import os
import re
import tempfile
import time
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ._iteration import State
from ._method import Method
from ._problem import Problem
from ._solvers import workspace

FORMAT, VERSION = "psjax checkpoint", 1
# The same elements give the same values at the saved point, up to another compiler's rounding.
_SAME_VALUES = 1e-9


class Saved(NamedTuple):
    header: dict[str, Any]
    history: np.ndarray
    arrays: dict[str, np.ndarray]

    @property
    def x(self) -> np.ndarray:
        return self.arrays["state.point.x"]


class Checkpoint:
    """One run's file."""

    def __init__(
        self, path: Any, problem: Problem, method: Method, gtol: float, x0: np.ndarray, every: float
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file name, not {path!r}")
        if problem._sharded:
            raise ValueError(
                "a sharded problem cannot be checkpointed; restart it from a result instead"
            )
        self.path, self._problem, self._every, self._saved_at = (
            Path(path),
            problem,
            every,
            time.monotonic(),
        )
        if (
            not self.path.parent.is_dir()
            or self.path.is_dir()
            or not os.access(self.path.parent, os.W_OK)
        ):
            raise ValueError(
                f"cannot write the checkpoint {self.path}: name a file in a writable folder"
            )
        self._header = {
            "format": FORMAT,
            "version": VERSION,
            "problem": _digest(*_data_of(problem)),
            "start": _digest(x0),
            "method": _describe(method),
            "gtol": float(gtol),
        }

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= self._every

    def load(self) -> Saved | None:
        """What an earlier run of the same problem, method and start saved, if one did."""
        if not self.path.exists():
            return None
        saved, ours = _read(self.path), self._header
        if saved.header["problem"] != ours["problem"]:
            raise self._refusal("another problem: its size, indices, data or bounds differ")
        if saved.header["method"] != ours["method"]:
            raise self._refusal(f"another method: {saved.header['method']}, not {ours['method']}")
        if ours["start"] not in (saved.header["start"], _digest(saved.x)):
            raise self._refusal("a run from another start")
        ours["start"] = saved.header["start"]
        return saved

    def restore(self, saved: Saved, fresh: State) -> State:
        """The saved state, given a fresh one at the saved point."""
        named, structure = _named_leaves(fresh)
        if {k: v.shape for k, v in named.items()} != {
            k: v.shape for k, v in saved.arrays.items() if k.startswith("state.")
        }:
            raise self._refusal("a run whose method kept other arrays")
        state = jax.tree.unflatten(structure, [saved.arrays[name] for name in named])
        pairs = zip(
            (*state.point.values, *state.point.gradients),
            (*fresh.point.values, *fresh.point.gradients),
            strict=True,
        )
        for old, new in pairs:
            if not np.allclose(
                old, new, _SAME_VALUES, _SAME_VALUES * (1 + np.abs(old).max(initial=0))
            ):
                raise self._refusal("another problem: its element functions give other values")
        if "factored.entries" in saved.arrays:
            system = workspace.System(
                *(saved.arrays[f"factored.{name}"] for name in workspace.System._fields)
            )
            with workspace.workspace(workspace.Pattern.of_problem(self._problem)) as space:
                space.factor(system, pivoting=False)
        if saved.header["gtol"] != self._header["gtol"]:  # Whether to stop is then judged anew.
            return eqx.tree_at(
                lambda s: (s.status, s.control), state, (fresh.status, fresh.control)
            )
        return state

    def save(self, state: State, history: np.ndarray) -> None:
        """Write a new file beside the old one, and put it in place in one step."""
        arrays = {
            "header": np.array(json.dumps(self._header)),
            "history": history,
            **_named_leaves(state)[0],
        }
        space = workspace.of_problem(self._problem)
        if space and space.system and space.latest and space.latest._is_cholesky:
            arrays |= {f"factored.{name}": array for name, array in space.system._asdict().items()}
        handle, draft = tempfile.mkstemp(dir=self.path.parent, prefix=f".{self.path.name}.")
        try:
            with os.fdopen(handle, "wb") as file:
                np.savez(file, allow_pickle=False, **arrays)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, self.path)
            self._saved_at = time.monotonic()
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.remove(draft)

    def _refusal(self, what: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} belongs to {what}. Name another file, or delete it."
        )


def _read(path: Path) -> Saved:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop("header")))
        if header["format"] != FORMAT:
            raise KeyError("format")
        newer = header["version"] > VERSION
        saved = None if newer else Saved(header, arrays.pop("history"), arrays)
    except (
        OSError,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        RuntimeError,
        zipfile.BadZipFile,
    ) as error:
        raise ValueError(
            f"{path} is damaged, or is not a psjax checkpoint ({type(error).__name__}: {error}). "
            "Name another file, or delete it to start again."
        ) from error
    if saved is None:
        raise ValueError(
            f"{path} has checkpoint format {header['version']}, and this psjax reads up to "
            f"{VERSION}. Upgrade psjax."
        )
    return saved


def _named_leaves(state: State) -> tuple[dict[str, Any], Any]:
    leaves, structure = jax.tree.flatten_with_path(state)
    name = jax.tree_util.keystr
    return {
        f"state.{name(path, simple=True, separator='.')}": leaf for path, leaf in leaves
    }, structure


def _data_of(problem: Problem) -> list[Any]:
    data = [problem.shape, problem.lower, problem.upper]
    for group in problem.groups:
        leaves = jax.tree.leaves((group.indices, group.transform, group.params, group.args))
        data += [leaf for leaf in leaves if isinstance(leaf, np.ndarray)]
    return data


def _digest(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(np.shape(array)).encode())
        digest.update(
            np.ascontiguousarray(array, "<c16" if np.iscomplexobj(array) else "<f8").tobytes()
        )
    return digest.hexdigest()


def _describe(method: Method) -> str:
    """The classes and their settings, in a spelling that does not depend on other libraries."""

    def spell(part: Any) -> str:
        if not isinstance(part, eqx.Module):
            return re.sub(r" at 0x[0-9a-f]+", "", repr(part))
        settings = [spell(value) for value in vars(part).values() if value is not None]
        return type(part).__name__ + f"({', '.join(settings)})" * bool(settings)

    return " ".join(map(spell, (*method.models, method.solver, method.strategy)))
