"""Saving a run and resuming it.

A checkpoint is a NumPy `.npz` archive without pickles. Its names say what a run means, and do not
follow the code; docs/architecture.md lists them. A run resumes from a fresh state at the saved
point, in which each array is replaced by the saved one of its name. So a method may gain a part of
its state, which then starts afresh, or lose one, and needs no new format for that.
"""

import hashlib
import json
import os
import re
import time
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import ArrayLike

from .._iteration.progress import Progress
from .._iteration.step import Algorithm, Iteration, Start, State
from .._iteration.strategy import Tolerances
from .._kernels import flow
from .._kernels.tracing import to_host
from .._solvers.compiled import Compiled
from .._solvers.workspace import System, Workspace
from .._structure.group import Group
from .._structure.objective import Objective
from .._structure.operators import Operator
from .._system.files import replacing

FORMAT, VERSION = "psjax checkpoint", 2
# Raise this when `Problem.from_function` may find other groups than it did in the last release.
_DETECTION = 2

# From a path in `State` to its name in the file. What has no name is computed again on resuming.
_NAMES = {
    r"point\.(x|coordinates|values\.\d+|gradients\.\d+)": r"\1",
    r"matrices\.\d+\.(estimate|base|steps|changes|vectors|signs|inner\.\d+\.matrices)": r"\g<0>",
    r"(matrices\.\d+|counts\..*|latest\..*|horizon\..*|status)": r"\1",
    r"control\.(radius|damping\.\d+)": r"\1",
    r"control\.(roundings|releasable|stiffness|steepest|progress\..*)": r"strategy.\1",
    r"control\.(curvatures|metrics\..*|fit\..*|gain|least_error|stage|status)": r"strategy.\1",
    r"control\.norm": "strategy.fit.scale",
    r"memory(.*)": r"solver\1",
    r"duals\.at\.values": "values.constraints",
    r"duals\.(multipliers|gradient|scales\..*)": r"\1",
    r"progress\..*": r"\g<0>",
    r"control\.(estimates|penalties|tolerance|change|rises|was_stuck)": r"augmented.\1",
    r"control\.(slacks|gaps|z|most_theta)": r"interior.\1",
    r"control\.(lacks_[a-z]+|is_second_attempt)": r"interior.\1",
    r"control\.(mu|is_free|may_be_free)": r"interior.schedule.\1",
    r"control\.((box|corrections|restoration)\..*)": r"interior.\1",
}
_PER_ELEMENT = re.compile(
    r".*\b(?:values|gradients|matrices|damping|metrics)\.(\d+)(?:\.(?!inner)[a-z]+)?"
)
_PER_VARIABLE = re.compile(r"x|strategy\.(curvatures|progress\.origin\..*|fit\.scale)")
# The same elements give the same values at the saved point, up to another compiler's rounding.
_SAME_VALUES = 1e-9


class Saved(NamedTuple):
    header: dict[str, Any]
    history: np.ndarray
    arrays: dict[str, np.ndarray]

    @property
    def x(self) -> np.ndarray:
        return self.arrays["x"]

    @property
    def position(self) -> Any:
        return self.arrays.get("coordinates", self.x)

    def start(self, layout: Objective) -> Start:
        found = [self.arrays.get(f"matrices.{i}") for i in range(len(layout.groups))]
        shapes = [(g.incidence.internal,) * 2 + (_live_count(g),) for g in layout.groups]
        pairs = zip(found, shapes, strict=True)
        matrices = [h if getattr(h, "shape", ()) == shape else None for h, shape in pairs]
        multipliers = self.arrays.get("augmented.estimates", self.arrays.get("multipliers"))
        known: Any = self.x, matrices, multipliers, self.arrays.get("augmented.penalties")
        return Start(*known, is_resumed=flow.TRUE)


class Identity(NamedTuple):
    """The arrays that tell a problem from others, whether its groups come from detection, and
    whether the user limits its steps."""

    arrays: Sequence[ArrayLike]
    is_detected: bool
    has_max_step: bool


class Checkpoint:
    """One run's file."""

    def __init__(
        self,
        path: Any,
        problem: Identity,
        algorithm: Algorithm,
        tolerances: Tolerances,
        x0: np.ndarray,
        every: float,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file name, not {path!r}")
        self.path, self._every, self._saved_at = Path(path), every, time.monotonic()
        folder = self.path.resolve().parent
        if not folder.is_dir() or self.path.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(
                f"cannot write the checkpoint {self.path}: name a file in a writable folder"
            )
        self._loaded: Saved | None = None
        self._is_detected, self._shape = problem.is_detected, x0.shape
        self._header = {
            "format": FORMAT,
            "version": VERSION,
            "problem": _digest(*problem.arrays),
            "detection": _DETECTION,
            "start": _digest(x0),
            "method": _describe(algorithm),
            "gtol": None if tolerances.unit_free else float(tolerances.gtol),
            "ftol": None if tolerances.ftol < 0 else float(tolerances.ftol),
            "max_step": problem.has_max_step,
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
            # Another release may have split a plain function in another way.
            may_be_regrouped = self._is_detected and saved.header.get("detection") != _DETECTION
            if not may_be_regrouped or saved.x.shape != self._shape:
                raise self._refusal("another problem: its size, indices, data or bounds differ")
            saved = _regrouped(saved, ours["method"])
        # The default was once "exact", and a program that relies on the default has not changed.
        if saved.header["method"] not in (
            ours["method"],
            ours["method"].replace("Switching", "Exact"),
        ):
            raise self._refusal(f"another method: {saved.header['method']}, not {ours['method']}")
        if saved.header.get("max_step") and not ours["max_step"]:
            raise self._refusal("a run with max_step, which this call leaves out")
        if ours["start"] not in (saved.header["start"], _digest(saved.position)):
            raise self._refusal("a run from another start")
        ours["start"], self._loaded = saved.header["start"], saved
        return saved

    def restore(
        self, saved: Saved, fresh: State, objective: Objective, workspace: Workspace
    ) -> State:
        """The saved state, given a fresh one at the saved point. `objective` has no padding."""
        ours = _named(fresh, objective)
        if "f" in saved.arrays and not np.isclose(
            saved.arrays["f"], to_host(fresh.point.fun), _SAME_VALUES, _SAME_VALUES
        ):
            raise self._refusal("another problem: its function gives another value")
        for name in ours.keys() & saved.arrays.keys():
            new, old = ours[name], saved.arrays[name]
            if new.shape != old.shape:
                raise self._refusal(
                    "a run on another number of devices, or one whose method kept other arrays"
                )
            if name.startswith(("values", "gradients")):
                floor = _SAME_VALUES * (1 + np.abs(old).max(initial=0))
                if not np.allclose(old, new, _SAME_VALUES, floor):
                    raise self._refusal("another problem: its element functions give other values")

        def saved_or_fresh(path: KeyPath, leaf: ArrayLike) -> ArrayLike:
            old = saved.arrays.get(_name(path))
            return leaf if old is None else _placed(_padded(old, to_host(leaf)), leaf)

        state = jax.tree.map_with_path(saved_or_fresh, fresh)
        if system := _coarsened(saved, objective, workspace):
            workspace.cycle(system)
        # With other tolerances, or values too small to be told apart above, the run is judged anew.
        values = [name for name in ours.keys() & saved.arrays.keys() if name.startswith("values")]
        differences = sum(abs(ours[name] - saved.arrays[name]).sum() for name in values)
        is_same = differences <= _SAME_VALUES * sum(abs(ours[name]).sum() for name in values)
        if not is_same or any(saved.header.get(k) != self._header[k] for k in ("gtol", "ftol")):
            state = state._replace(status=fresh.status, control=fresh.control)
            state = state._replace(progress=state.progress and Progress.at(state.progress.origin))
        pairs = zip(state.matrices, fresh.matrices, strict=True)
        matrices = tuple(old if isinstance(old, Operator) else new for old, new in pairs)
        return state._replace(point=fresh.point, matrices=matrices)

    def save(
        self, state: State, history: np.ndarray, objective: Objective, workspace: Workspace
    ) -> None:
        arrays = {"header": np.array(json.dumps(self._header)), "history": history}
        if self._loaded and len(self._loaded.history) == len(history):
            # Until the run has moved on, what an earlier release kept of it is not lost.
            arrays |= self._loaded.arrays
        arrays |= _named(state, objective)
        if workspace.coarsened and not objective.sizes.has_border:
            (entries, free, shift), n = workspace.coarsened, objective.sizes.variables
            kept = System(entries[_live_entries(objective, workspace)], free[:n], shift[:n])
            arrays |= {f"coarsened.{name}": array for name, array in kept._asdict().items()}
        if not objective.is_sharded or jax.process_index() == 0:
            with replacing(self.path) as file:
                np.savez(file, allow_pickle=False, **arrays)
        self._saved_at = time.monotonic()

    def _refusal(self, what: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} belongs to {what}. Name another file, or delete it."
        )


def _read(path: Path) -> Saved:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        arrays.pop("allow_pickle", None)  # Before 2.2, NumPy saves that argument as an array.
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
    return _from_format_1(saved) if header["version"] == 1 else saved


def _from_format_1(saved: Saved) -> Saved:
    """It named each array of the state by its path in the classes of its time.

    Its default method measured radius and damping in the user's units, so they start afresh.
    """
    method = saved.header["method"]
    renamed = {"memory.direct": "memory.cycle"} if " Auto " in method else {}

    def name_of(old: str) -> str:
        path = old.removeprefix("state.")
        if path.startswith("control.") and method.endswith("ElementDamping"):
            return ""
        return old if path == old else _name(renamed.get(path, path))

    arrays = {name: array for old, array in saved.arrays.items() if (name := name_of(old))}
    return saved._replace(arrays=arrays)


def _regrouped(saved: Saved, method: str) -> Saved:
    """What holds for other groups too: the point, the value there, and the work done."""
    kept = {
        name: a for name, a in saved.arrays.items() if re.match(r"x$|counts|latest|horizon", name)
    }
    kept["f"] = np.sum([a.sum() for name, a in saved.arrays.items() if name.startswith("values")])

    def choices(method: str) -> set[str]:
        return set(method.replace("Switching", "Exact").split())

    is_alike = choices(saved.header["method"]) == choices(method)
    return Saved(
        saved.header | {"method": method} if is_alike else saved.header, saved.history, kept
    )


def _name(path: KeyPath | str) -> str:
    """The empty name for an array that is not saved."""
    text = path if isinstance(path, str) else jax.tree_util.keystr(path, simple=True, separator=".")
    if (rest := text.removeprefix("control.inner.")) != text:  # a state within the state
        return "" if rest.startswith("point") or not _name(rest) else f"inner.{_name(rest)}"
    matches = ((re.fullmatch(pattern, text), name) for pattern, name in _NAMES.items())
    return next((match.expand(name) for match, name in matches if match), "")


def _named(state: State, objective: Objective) -> dict[str, np.ndarray]:
    """The arrays of a state, without their padding."""
    named = {}
    for path, leaf in jax.tree.leaves_with_path(state):
        if name := _name(path):
            group, array = _PER_ELEMENT.fullmatch(name), np.asarray(to_host(leaf))
            if group:
                live = slice(_live_count(objective.groups[int(group[1])]))
                array = array[live] if name.endswith("vectors") else array[..., live]
            named[name] = (
                array[: objective.sizes.variables] if _PER_VARIABLE.fullmatch(name) else array
            )
    return named


def _live_count(group: Group) -> int:
    """Its elements, without those that make them divide evenly among devices."""
    live = group.functions.live
    return group.incidence.count if live is None else int(to_host(live).sum())


def _placed(array: np.ndarray, like: ArrayLike) -> ArrayLike:
    """On the same devices as the other, if that is on any."""
    if not isinstance(like, jax.Array):
        return array[()]
    return jax.make_array_from_callback(
        like.shape, like.sharding, array.astype(like.dtype).__getitem__
    )


def _padded(array: np.ndarray, filler: ArrayLike) -> np.ndarray:
    """The array, with what `filler` has beyond its end."""
    if array.shape == np.shape(filler):
        return array
    padded = np.array(filler, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _coarsened(saved: Saved, objective: Objective, workspace: Workspace) -> System | None:
    """The system for which multigrid's hierarchy was made."""
    if "coarsened.entries" not in saved.arrays:
        return None
    entries, free, shift = (saved.arrays[f"coarsened.{name}"] for name in System._fields)
    live, zeros = _live_entries(objective, workspace), np.zeros(workspace.pattern.movable.shape)
    values = np.zeros(len(live))
    values[live] = entries
    return System(values, _padded(free, zeros), _padded(shift, zeros))


def _live_entries(objective: Objective, workspace: Workspace) -> np.ndarray:
    """Which of the Hessian's entries do not belong to padding."""
    pairs = zip(objective.incidences, workspace.pattern.sparsity.triangles, strict=True)
    return np.concatenate(
        [
            np.tile(np.arange(padded.count) < u.count, u.elemental * (u.elemental + 1) // 2)
            for u, padded in pairs
        ]
    )


def _digest(*arrays: ArrayLike) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(np.shape(array)).encode())
        digest.update(
            np.ascontiguousarray(array, "<c16" if np.iscomplexobj(array) else "<f8").tobytes()
        )
    return digest.hexdigest()


def _describe(algorithm: Algorithm) -> str:
    """The classes and their settings, in a spelling that does not depend on other libraries."""

    def spell(part: object) -> str:
        if not isinstance(part, eqx.Module):
            return re.sub(r" at 0x[0-9a-f]+", "", repr(part))
        settings = [spell(value) for value in vars(part).values() if value is not None]
        return type(part).__name__ + f"({', '.join(settings)})" * bool(settings)

    models, solver, strategy, method = algorithm
    methods = () if type(method) is Iteration else (method,)
    solver = solver.solver if isinstance(solver, Compiled) else solver
    return " ".join(map(spell, (*models.packed.unpack(), solver, strategy, *methods)))
