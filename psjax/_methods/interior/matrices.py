"""The element matrices of the Lagrangian, exact or updated."""

from ..._iteration.step import Setting, State
from ..._kernels import blocks, flow
from ..._kernels.blocks import Vector
from ..._kernels.flow import xp
from ..._models.differences import secant_diagonals
from ..._solvers.interface import Counts, tally
from .control import with_control


def fresh(setting: Setting, state: State) -> State:
    """Updates start from differences of gradients. Their usual start is too stiff for smooth
    steps, and the rows force a long step at once, which no radius limits."""
    objective, duals = setting.objective, state.duals
    lagrangian = objective.lagrangian(duals.multipliers)
    point = objective.lagrangian_point(state.point, duals.at, duals.multipliers)
    models = setting.algorithm.models.by_differences(lagrangian)
    scales = [None] * len(lagrangian.groups)
    if any(models.remember):
        scales = secant_diagonals(lagrangian, point)
    counts = tally(state.counts, Counts(gradients=models.extra_gradients))
    state = state._replace(matrices=models.init(lagrangian, point, scales), counts=counts)
    return with_control(state, lacks_matrices=flow.FALSE)


def updated(setting: Setting, state: State, old: State) -> State:
    """An update compares the Lagrangian's gradients at both points, with the new multipliers.

    What it has learnt of a constraint first follows the change of those.
    """
    objective, models, new = setting.objective, setting.algorithm.models, state.duals.multipliers
    after = before = objective.lagrangian_point(state.point, state.duals.at, new)
    matrices = list(state.matrices)
    if any(models.remember):
        before = objective.lagrangian_point(old.point, old.duals.at, new)
    for i, group in enumerate(objective.required_constraints.groups, len(objective.groups)):
        if models.remember[i]:
            was, now = map(group.rows.restrict, (old.duals.multipliers, new))
            factor = blocks.dot(now, was) / blocks.dot(was, was)
            matrices[i] = matrices[i] * xp.where(xp.isfinite(factor), factor, 1)
    new_matrices = models.update(objective.lagrangian(new), before, matrices, after)
    return state._replace(matrices=new_matrices)


def diagonal(setting: Setting, state: State) -> Vector:
    """The restoration leaves f out."""
    objective, total = setting.objective, xp.zeros_like(state.point.x)
    for i, group in enumerate((*objective.groups, *objective.required_constraints.groups)):
        total = group.incidence.add_diagonal(total, state.matrices[i])
        if i == len(objective.groups) - 1:
            total = xp.where(state.control.restoration.is_on, 0, total)
    return total
