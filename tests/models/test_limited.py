import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import psjax

N, SIZE = 200, 40
WINDOWS = np.arange(0, N - SIZE + 1, SIZE // 2)[:, None] + np.arange(SIZE)
START = np.random.default_rng(0).normal(size=N)


def element(y):
    return jnp.sum(jnp.cosh(jnp.cumsum(y) / SIZE - 1)) + jnp.sum((y - jnp.sin(y[::-1]) / 4) ** 2)


PROBLEM = psjax.Problem([psjax.ElementGroup(element, WINDOWS)], N, upper=0.05)


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.sampled_from([psjax.LBFGS, psjax.LSR1]))
def test_the_matrices_are_the_textbook_updates_from_the_last_steps(seed, kind):
    x0, model, points = np.random.default_rng(seed).normal(size=N) - 4, kind(memory=3), []
    problem = psjax.Problem(PROBLEM.groups, N)
    options = {"hessian": model, "max_iterations": 5, "callback": lambda s: points.append(s.x)}
    result = psjax.minimize(problem, x0, **options)
    single = psjax.Problem([psjax.ElementGroup(element, [np.arange(SIZE)])], SIZE)
    ys = [x[WINDOWS[2]] for x in points[-4:]]
    steps, changes = np.diff(ys, axis=0), np.diff([single.value_and_grad(y)[1] for y in ys], axis=0)
    b = np.eye(SIZE) * (changes[-1] @ steps[-1]) / (steps[-1] @ steps[-1])
    b = b if kind is psjax.LBFGS else b / 2
    for s, y in zip(steps, changes, strict=True):
        if kind is psjax.LBFGS:
            b = b - np.outer(b @ s, b @ s) / (s @ b @ s) + np.outer(y, y) / (y @ s)
        else:
            b = b + np.outer(y - b @ s, y - b @ s) / ((y - b @ s) @ s)
    assert_allclose(result.hessian.blocks[0][2], b, rtol=1e-6, atol=1e-7)
    assert_allclose(result.hessian.diagonal(), result.hessian.to_scipy().diagonal())


@pytest.mark.parametrize("hessian", ["lbfgs", "lsr1", "hybrid"])
def test_large_elements_reach_the_minimizer_and_resume_exactly(hessian, tmp_path, compiled):
    whole = psjax.minimize(PROBLEM, START, hessian=hessian)
    assert whole.success
    assert_allclose(whole.x, psjax.minimize(PROBLEM, START).x, atol=1e-5)
    for limit in (4, 1000):
        options = {"checkpoint": tmp_path / "run", "max_iterations": limit}
        resumed = psjax.minimize(PROBLEM, START, hessian=hessian, **options)
    assert_array_equal(resumed.history.fun, whole.history.fun)


def test_an_element_too_large_for_any_matrix():
    n, target = 300_000, np.cos(np.arange(300_000))
    group = psjax.ElementGroup(lambda y, t: jnp.sum(jnp.cosh(y - t)), [np.arange(n)], args=target)
    result = psjax.minimize(psjax.Problem([group], n), np.zeros(n), hessian="lbfgs", gtol=1e-3)
    assert result.success and "limited-memory" in result.stats.solver
    assert_allclose(result.x, target, atol=1e-3)


@pytest.mark.parametrize("options", [{"solver": "multifrontal"}, {"preset": "sbmin"}])
def test_what_needs_entries_is_refused(options):
    with pytest.raises(ValueError, match="limited-memory model stores none"):
        psjax.minimize(PROBLEM, START, hessian="lbfgs", **options)
