"""Problems from AMPL's `.nl` files."""

import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._ampl import elements
from .._ampl.expression import Levels
from .._ampl.records import opened
from .._ampl.segments import Model
from .._api.constraints import ConstraintGroup, found_constraint
from .._api.groups import found_group
from .._api.problem import Problem, as_in_file
from .._api.variables import Names
from .._detection.graph import Unsplittable
from .._methods.interior.barrier import pushed_inside
from ._catalogue import BUILT_IN, Instance

# A start that must leave its bounds moves this far, as in Ipopt.
_PUSH = 1e-2


def read_nl(path: str | os.PathLike[str]) -> Instance:
    """The model in an AMPL `.nl` file, which may be text or binary.

    The variables keep the file's order, and the first of the problem's constraints has the file's
    rows in their order. A model that maximizes f becomes the minimum of −f. Messages use the names
    in the `.row` and `.col` files beside it, if there are any.

    Complementarity conditions add a second constraint. A defined variable that would make the
    problem large becomes a further variable, after those of the file, with a row that defines it.

    Raises:
        ValueError: If the file is damaged, or has integer variables, imported functions or
            logical constraints.
    """
    return instance_of(Model(*opened(path := Path(path))), path)


def model_files(source: object) -> list[Path]:
    """An `.nl` file, or those of a folder. The name of a built-in problem stands for none."""
    if not isinstance(source, str | os.PathLike) or str(source).lower() in BUILT_IN:
        return []
    if not (path := Path(source)).is_dir():
        if path.suffix == ".nl" and not path.exists():
            raise ValueError(f"there is no file {path}")
        return [path] * (path.suffix == ".nl")
    if not (
        files := sorted(each for each in path.iterdir() if each.suffix == ".nl" and each.is_file())
    ):
        raise ValueError(f"the folder {path} has no .nl files")
    return files


@np.errstate(all="ignore")
def instance_of(model: Model, path: Path) -> Instance:
    if not model.header.variables:
        raise ValueError(f"{path}: the model has no variables")
    if len(model.objectives) > 1:
        text = f"{path} has {len(model.objectives)} objectives, of which psjax takes the first"
        warnings.warn(text, stacklevel=4)
    try:
        levels, x0 = Levels(model), np.clip(model.start, *model.bounds)
        lifted, defined_at = levels.lifted(), None
        if len(lifted):
            graph, slots = levels.graph(lifted[:0])
            defined_at = partial(elements.evaluate, graph, slots[lifted], np.arange(len(x0)))
            x0 = np.r_[x0, np.nan_to_num(defined_at(x0))]
        problem = _problem_of(model, levels, lifted)
    except Unsplittable as reason:
        raise ValueError(f"{path}: the model is too large, because of {reason}") from None
    x0, multipliers = x0 if problem.constraints else _with_finite_values(problem, x0), None
    if model.duals is not None and model.header.rows:
        others = (np.zeros(each.shape) for each in problem.constraints[1:])
        multipliers = model.duals if model.maximizes else -model.duals, *others
    return Instance(problem, x0, None, path.stem, None, "given", multipliers, defined_at)


def _with_finite_values(problem: Problem, x0: Any) -> Any:
    """Models count on an interior-point method, which never evaluates them on a bound."""
    lower, upper = problem.lower, problem.upper
    if not ((x0 == lower) | (x0 == upper)).any():
        return x0
    is_finite = all(np.isfinite(each).all() for each in problem.value_and_grad(x0))
    return x0 if is_finite else pushed_inside(x0, lower, upper, 1 + 0 * x0, _PUSH)


def _problem_of(model: Model, levels: Levels, lifted: np.ndarray) -> Problem:
    n, size = model.header.variables, model.header.variables + len(lifted)
    graph, slots = levels.graph(lifted)
    objective = slots[model.objectives[0]] if model.objectives else graph.constant(0.0)
    if model.maximizes:
        objective = graph.sums(np.array([objective]), -1.0, 1, ())
    groups = elements.of_objective(graph, int(objective))

    def constraint(name: str, tops: np.ndarray, limits: tuple, names: list[str]) -> ConstraintGroup:
        return found_constraint(elements.of_rows(graph, tops), limits, size, name, Names(names))

    constraints = []
    if model.rows:
        tops = slots[model.rows.start : model.rows.stop]
        constraints.append(constraint("rows", tops, (*model.limits,), model.row_names))
    if model.products:
        rows, *_, products = map(list, zip(*model.products, strict=True))
        names = list(map(model.row_name, rows))
        constraints.append(constraint("complementarity", slots[products], (None, 0), names))
    if len(lifted):
        pairs = np.c_[slots[lifted], n:size].astype(np.int32)
        tops = graph.sums(pairs, np.tile([1.0, -1.0], len(lifted)), 2, lifted.shape)
        constraints.append(constraint("defined variables", tops, (0, 0), []))
    lower, upper = np.c_[model.bounds, np.repeat([[-np.inf], [np.inf]], len(lifted), axis=1)]
    bounds = (lower, upper) if np.isfinite(model.bounds).any() else ()
    problem = Problem(map(found_group, groups), size, *bounds, constraints=constraints)
    return as_in_file(problem, Names(model.column_names[:n]), model.maximizes)
