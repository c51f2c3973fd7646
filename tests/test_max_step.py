"""`max_step`: a run moves only along segments that the user's function has allowed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psjax
from psjax import ConstraintGroup, ElementGroup, Problem

EACH, CHAIN, START = np.c_[:4], np.c_[:3, 1:4], np.linspace(1, 2, 4)


def wall(y):
    """A thin barrier at 0, beyond which the energy is finite again."""
    return -(jnp.minimum(abs(y[0]) - 0.01, 0) ** 3) * 100 / abs(y[0])


def pressed(**options):
    springs = ElementGroup(lambda y: (y[1] - y[0]) ** 2, CHAIN)
    load = ElementGroup(lambda y: (y[0] + 3) ** 2 / 2, EACH)
    return Problem([springs, load, ElementGroup(wall, EACH)], 4, **options)


def before_the_wall(x, step):
    return jnp.min(jnp.where(step < 0, -0.9 * x / step, 1))


ROWS = [ConstraintGroup(lambda y: y[1] - y[0], CHAIN[:1], lower=0.5, upper=None)]
METHODS = [
    ({}, {}),
    ({"upper": 2.0}, {"hessian": "bfgs"}),
    ({}, {"preset": "sbmin"}),
    ({"constraints": ROWS}, {}),
    ({"constraints": ROWS}, {"solver": "pcg"}),
]


@pytest.mark.parametrize(("limits", "options"), METHODS, ids=str)
def test_a_block_stays_on_its_side_of_a_thin_barrier(limits, options):
    segments, points = [], [START]

    def recorded(x, step):
        share = float(before_the_wall(x, step))
        segments.append((x, min(share, 1) * step))
        return share

    def was_allowed(old, new):
        def holds(x, step):
            share = np.vdot(new - old, step) / np.vdot(step, step)
            return 0 <= share <= 1 + 1e-9 and np.allclose(x + share * step, new, 0, 1e-12)

        return (old == new).all() or any(
            (x == old).all() and holds(x, s) for x, s in segments if s.any()
        )

    problem = pressed(**limits)
    result = psjax.minimize(
        problem, START, max_step=recorded, callback=lambda at: points.append(at.x), **options
    )
    expected = psjax.minimize(pressed(**limits | {"lower": 1e-4}), START)
    assert result.success and all(map(was_allowed, points[1:-1], points[2:]))
    assert_allclose(result.x, expected.x, atol=1e-6)


def test_without_it_the_block_passes_through():
    assert psjax.minimize(pressed(), START).x.max() < -2


def test_under_jit_and_vmap(x64):
    solve = jax.vmap(lambda x: psjax.minimize(pressed(), x, max_step=before_the_wall))
    results = jax.jit(solve)(np.stack([START, 2 * START]))
    assert results.success.all()
    assert_allclose(results.x[1], psjax.minimize(pressed(lower=1e-4), START).x, atol=1e-8)


def test_on_a_manifold_the_step_is_a_tangent_vector():
    group = ElementGroup(lambda y: y["spin"][2], {"spin": [0]})
    problem = Problem([group], {"spin": (1, 3)}, manifold={"spin": psjax.Sphere()})
    result = psjax.minimize(
        problem, {"spin": [[1, 0, 0]]}, max_step=lambda x, step: 0.1 / np.linalg.norm(step["spin"])
    )
    assert result.success and result.fun == pytest.approx(-1)
    assert_allclose(result.history.fun[:15], -np.sin(0.1 * np.arange(1, 16)), atol=1e-12)


@pytest.mark.parametrize(("limits", "options"), METHODS, ids=str)
def test_a_run_that_is_held_back_does_not_claim_success(limits, options):
    """Nothing in the energy stops it before 0.5."""

    def too_early(x, step):
        return np.min(np.where(step < 0, 0.9 * (0.5 - x) / np.minimum(step, -1e-300), 1))

    result = psjax.minimize(
        pressed(**limits), START, max_step=too_early, max_iterations=500, **options
    )
    assert not result.success and result.x.min() >= 0.5 - 1e-12


@pytest.mark.parametrize("share", [np.nan, -1.0, None, np.ones(4), True])
def test_a_bad_share_is_refused(share):
    with pytest.raises(ValueError, match="max_step must return one number"):
        psjax.minimize(pressed(), START, max_step=lambda x, step: share)


@pytest.mark.parametrize(
    ("max_step", "end"),
    [
        (lambda _, step: 1.0 * (step[0] < 0), -1),
        (lambda _, step: 1.0 * (step[0] > 0), 1),
        (lambda *_: 0, 0),
    ],
)
def test_a_maximum_is_left_the_way_that_is_allowed(max_step, end):
    problem = Problem([ElementGroup(lambda y: (y[0] ** 2 - 1) ** 2, [[0]])], 1)
    result = psjax.minimize(problem, [0.0], max_step=max_step)
    assert np.sign(result.x[0]) == end
    assert end or (not result.success and "max_step" in result.message)


def test_a_short_limit_does_not_make_a_maximum_pass():
    group = ElementGroup(lambda y, a: (y[0] ** 2 - 1) ** 2 + a * y[0], [[0], [0]], params=[99, -99])
    options = {"max_step": lambda _, step: 1e-5 / abs(step[0]), "max_iterations": 9}
    assert not psjax.minimize(Problem([group], 1), [0.0], **options).success


@pytest.mark.parametrize("solver", ["auto", "pcg"])
def test_it_is_not_asked_about_a_step_of_zero(solver):
    steps = []
    options = {"solver": solver, "max_step": lambda _, step: steps.append(step) or 1}
    psjax.minimize(pressed(constraints=ROWS), START, **options)
    assert np.any(steps, axis=1).all()


def test_a_checkpoint_is_not_resumed_without_it(tmp_path):
    file = tmp_path / "run.npz"
    psjax.minimize(pressed(), START, max_step=before_the_wall, checkpoint=file, max_iterations=1)
    with pytest.raises(ValueError, match="max_step"):
        psjax.minimize(pressed(), START, checkpoint=file)
