"""What the direct run and the traced run both do to take a step."""

from .._iteration.step import Setting, State


def next_state(setting: Setting, state: State) -> State:
    """On manifolds, the step is retracted from the state's own point."""
    here = setting._replace(objective=setting.objective.around(state.point))
    return setting.algorithm.method.step(here, state)
