"""Constraints under each driver, and their derivatives."""

import shutil
import signal
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psjax
from psjax import ConstraintGroup, ElementGroup, Problem

both = pytest.mark.parametrize("solver", ["auto", "pcg"])
EACH = np.arange(4)[:, None]
TARGET = np.array([0.9, -0.4, 0.3, 1.1])


def in_a_ball(target, square, floor):
    """The second variable ends on its bound, and the last row is not active."""
    fit = ElementGroup(lambda y, t: jnp.cosh(y[0] - t), EACH, params=target)
    ball = ConstraintGroup(lambda y: y[0] ** 2, EACH, rows=[0, 0, 0, 0], lower=None, upper=square)
    pairs = ConstraintGroup(jnp.prod, [[0, 2], [1, 3]], lower=[0.2, -5], upper=[0.2, 5])
    return Problem([fit], 4, floor, constraints=[ball, pairs])


@both
def test_derivatives_and_batches_agree_with_direct_calls(solver):
    def solution(p):
        result = psjax.minimize(in_a_ball(p[:4], p[4], p[5]), np.full(4, 0.5), solver=solver)
        library = np if isinstance(p, np.ndarray) else jnp
        return library.hstack([result.x, result.fun, result.jac, *result.multipliers])

    batch, h = np.array([[*TARGET, 1.0, -0.1], [*TARGET[::-1], 1.2, 0.1]]), 1e-4
    with jax.enable_x64():
        with_jacobian = jax.jacrev(lambda p: (solution(p),) * 2, has_aux=True)
        jacobians, values = map(np.asarray, jax.jit(jax.vmap(with_jacobian))(batch))
    for p, value, jacobian in zip(batch, values, jacobians, strict=True):
        differences = [(solution(p + d) - solution(p - d)) / (2 * h) for d in h * np.eye(6)]
        assert_allclose(value, solution(p), atol=1e-6)
        assert_allclose(jacobian.T, differences, atol=1e-3)


def test_single_precision_and_a_failure_under_jit():
    @jax.jit
    def solve(square):
        def fun(square):
            result = psjax.minimize(in_a_ball(TARGET, square, -0.1), jnp.full(4, 0.5))
            return result.fun, result

        return jax.grad(fun, has_aux=True)(square)

    (slope, result), exact = solve(1.0), psjax.minimize(in_a_ball(TARGET, 1.0, -0.1), np.ones(4))
    assert result.success and result.x.dtype == np.float32
    assert_allclose(result.x, exact.x, atol=1e-3)
    assert_allclose(slope, -exact.multipliers[0][0], rtol=1e-2)
    assert solve(np.nan)[1].status == psjax.Status.INVALID_START
    slope, result = solve(0.1)
    assert not result.success and np.isnan(slope)


@pytest.mark.parametrize("options", [{}, {"solver": "pcg"}, {"hessian": "sr1"}])
def test_a_resumed_run_takes_the_same_steps(options, tmp_path, compiled):
    problem, start, file = in_a_ball(TARGET, 1.0, -0.1), np.full(4, 2.0), tmp_path / "run.npz"
    whole = psjax.minimize(problem, start, **options)
    for limit in (2, 5, 1000):
        resumed = psjax.minimize(problem, start, checkpoint=file, max_iterations=limit, **options)
    assert resumed.success
    assert_allclose(resumed.history.fun, whole.history.fun, rtol=1e-12)
    assert_allclose(resumed.multipliers[1], whole.multipliers[1], atol=1e-10)
    with pytest.raises(ValueError, match="another problem"):
        psjax.minimize(in_a_ball(TARGET, 1.1, -0.1), start, checkpoint=file, **options)


@both
def test_the_sample_of_a_checkpoint_opens_whole(solver, tmp_path):
    sample = Path(__file__).parents[1] / "samples" / f"checkpoint-2-constrained-{solver}.npz"
    options = {"checkpoint": shutil.copy(sample, tmp_path), "solver": solver}
    problem, start = in_a_ball(TARGET, 1.0, -0.1), np.full(4, 2.0)
    assert psjax.minimize(problem, start, max_iterations=0, **options).nit == 4
    with np.load(sample) as old, np.load(options["checkpoint"]) as new:
        for name in set(old) - {"header", "history"}:
            assert_allclose(new[name], old[name], rtol=1e-9, atol=1e-12, err_msg=name)
    assert psjax.minimize(problem, start, **options).success


@both
def test_ctrl_c_returns_a_point_with_its_own_values(solver, foreground):
    def press(state):
        if state.nit == 3:
            signal.raise_signal(signal.SIGINT)

    problem = in_a_ball(TARGET, 1.0, -0.1)
    result = psjax.minimize(problem, np.ones(4), solver=solver, callback=press)
    assert (result.status, result.nit) == ("interrupted", 3)
    x = result.x
    assert_allclose(result.fun, np.cosh(x - TARGET).sum())
    assert_allclose(result.constraint_violation, max(x @ x - 1, abs(x[0] * x[2] - 0.2)))


@both
def test_a_callback_sees_the_multipliers_and_can_stop_the_run(solver, capsys):
    seen = []
    result = psjax.minimize(
        in_a_ball(TARGET, 1.0, -0.1),
        np.ones(4),
        solver=solver,
        progress=True,
        callback=lambda state: seen.append(state) or state.nit == 3,
    )
    assert result.status == "callback" and len(seen) == 3
    assert_array_equal(seen[-1].multipliers[1], result.multipliers[1])
    assert seen[-1].constraint_violation == result.constraint_violation
    assert "violation" in capsys.readouterr().err


def test_a_mesh_gets_the_augmented_lagrangian():
    problem = in_a_ball(TARGET, 1.0, -0.1)
    result = psjax.minimize(problem.shard(jax.sharding.Mesh(jax.devices()[:2], "i")), np.ones(4))
    assert result.success and "augmented" in result.stats.solver
    assert_allclose(result.x, psjax.minimize(problem, np.ones(4)).x, atol=1e-6)


def test_the_augmented_lagrangian_lowers_for_a_gpu():
    def solve(target):
        return psjax.minimize(in_a_ball(target, 1.0, -0.1), jnp.ones(4), solver="pcg").fun

    text = jax.jit(jax.grad(solve)).trace(TARGET).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
