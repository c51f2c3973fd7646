"""psjax under the settings of a user's process."""

import contextlib
import os

import jax
import jax.numpy as jnp
import numba
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import psjax

PAIRS, START = np.c_[:9, 1:10], -np.ones(10)


def valley(y):
    return 100 * (y[1] - y[0] ** 2) ** 2 + (1 - y[0]) ** 2


@pytest.fixture
def every_check():
    with contextlib.ExitStack() as stack:
        for check in (
            jax.debug_nans(True),
            jax.debug_infs(True),
            jax.disable_jit(True),
            jax.numpy_rank_promotion("raise"),
            jax.numpy_dtype_promotion("strict"),
        ):
            stack.enter_context(check)
        yield


@pytest.mark.parametrize(
    "options", [{}, {"hessian": "bfgs", "preset": "sbmin", "solver": "pcg-band"}]
)
def test_a_healthy_problem_is_solved_under_the_checks_of_jax(every_check, options):
    result = psjax.minimize(
        psjax.Problem([psjax.ElementGroup(valley, PAIRS)], 10), START, **options
    )
    assert_allclose(result.x, 1, atol=1e-5)
    assert_allclose(result.hessian @ result.x, result.hessian.to_scipy() @ result.x)


def test_so_is_a_detected_one_with_a_constraint(every_check):
    sphere = {"type": "eq", "fun": lambda x: x @ x - 60.0}
    problem = psjax.Problem.from_function(
        lambda x: jnp.sum((x - 2.0) ** 2) + jnp.mean(x) ** 2, np.ones(60), constraints=sphere
    )
    assert_allclose(psjax.minimize(problem, np.linspace(1, 2, 60)).x, 1, atol=1e-6)


def test_and_so_is_a_derivative(every_check):
    def total(target):
        fit = psjax.ElementGroup(lambda y, t: jnp.cosh(y[0] - t), [[0], [1]], args=target)
        return psjax.minimize(psjax.Problem([fit], 2), jnp.zeros(2), solver="pcg").x.sum()

    assert jax.grad(total)(0.5) == pytest.approx(2, rel=1e-3)


def test_a_nan_of_the_users_is_still_found(every_check):
    barrier = psjax.ElementGroup(lambda y: y[0] - 0.001 * jnp.log(y[0]), [[0]], name="barrier")
    problem = psjax.Problem([barrier], 1)
    assert_allclose(psjax.minimize(problem, [1.0]).x, 0.001, rtol=1e-5)  # Some trials give NaN.
    with pytest.raises(ValueError, match="nan in group 'barrier', element 0"):
        psjax.minimize(problem, [-1.0])
    with pytest.raises(FloatingPointError):
        problem.value([-1.0])


def test_numba_still_compiles_a_function_that_has_no_module():
    psjax.ldl(scipy.sparse.eye_array(3))
    made = {}
    exec("def twice(x): return 2 * x", made)
    assert numba.njit(made["twice"])(4) == 8


def test_a_checkpoint_is_written_through_a_link_with_the_usual_mode(tmp_path):
    link, target = tmp_path / "latest.npz", tmp_path / "run.npz"
    link.symlink_to(target)
    previous = os.umask(0o022)
    try:
        psjax.minimize(
            psjax.Problem([psjax.ElementGroup(valley, PAIRS)], 10), START, checkpoint=link
        )
    finally:
        os.umask(previous)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o644


def test_the_history_prints_as_a_table():
    history = psjax.minimize(psjax.Problem([psjax.ElementGroup(valley, PAIRS)], 10), START).history
    header, first, *rest = (line.split() for line in str(history).splitlines())
    assert header == list(history.dtype.names) and len(rest) == len(history) - 1
    assert float(first[1]) == pytest.approx(history.fun[0]) and isinstance(history, np.recarray)
