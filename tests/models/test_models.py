from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import convex, derivatives, draw, projected_gradient

import psjax


def update(model, b, s, y):
    """One element through the batched interface."""
    b, s, y = (np.asarray(a, float)[..., None] for a in (b, s, y))
    return np.asarray(model.update(b, SimpleNamespace(_scaled=False), s, y))[..., 0]


def inverse_bfgs(b, s, y):
    """The update of the inverse, which is another formula."""
    v = np.eye(len(s)) - np.outer(s, y) / (y @ s)
    return np.linalg.inv(v @ np.linalg.inv(b) @ v.T + np.outer(s, s) / (y @ s))


def inverse_sr1(b, s, y):
    h = np.linalg.inv(b)
    r = s - h @ y
    return np.linalg.inv(h + np.outer(r, r) / (r @ y))


def inverse_dfp(b, s, y):
    h = np.linalg.inv(b)
    return np.linalg.inv(h + np.outer(s, s) / (y @ s) - np.outer(h @ y, h @ y) / (y @ h @ y))


def least_change(b, s, y):
    """The smallest symmetric correction that satisfies the secant equation, by least squares."""
    eye = np.eye(len(s))
    symmetric = (np.kron(eye, s) + np.kron(s, eye)) / 2
    return b + np.linalg.lstsq(symmetric, y - b @ s)[0].reshape(b.shape)


def definite(rng, size):
    a = rng.normal(size=(size, size))
    return a @ a.T + np.eye(size)


@pytest.mark.parametrize(
    ("model", "reference"),
    [
        (psjax.BFGS(), inverse_bfgs),
        (psjax.SR1(), inverse_sr1),
        (psjax.DFP(), inverse_dfp),
        (psjax.PSB(), least_change),
        (psjax.Hybrid(), inverse_bfgs),
    ],
)
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([1, 4, 18]))
def test_updates_agree_with_their_inverse_forms(x64, model, reference, seed, size):
    rng = np.random.default_rng(seed)
    b, s = definite(rng, size), rng.normal(size=size)
    y = definite(rng, size) @ s
    new = update(model, b, s, y)
    assert_allclose(new, reference(b, s, y), rtol=1e-7, atol=1e-9)
    assert_allclose(new @ s, y, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "s", "y"),
    [
        (psjax.BFGS(), [1, 0], [-1, 0]),
        (psjax.BFGS(), [1, 0], [0.9e-8, 1]),
        (psjax.BFGS(), [1, 0], [0, 0]),
        (psjax.BFGS(), [0, 0], [0, 0]),
        (psjax.SR1(), [1, 0], [1 + 0.9e-8, 1]),
        (psjax.SR1(), [1, 2], [1, 2]),
        (psjax.SR1(), [0, 0], [0, 0]),
    ],
)
def test_the_reports_skipping_rules(x64, model, s, y):
    assert_array_equal(update(model, np.eye(2), s, y), np.eye(2))


@pytest.mark.parametrize(("model", "y"), [(psjax.BFGS(), 1.1e-8), (psjax.SR1(), 1 + 1.1e-8)])
def test_updates_just_inside_the_rules_are_made(x64, model, y):
    assert update(model, np.eye(2), [1, 0], [y, 1])[1, 1] > 1e7


def test_negative_curvature_damps_bfgs_and_turns_the_hybrid_to_sr1(x64):
    b, s, y = np.diag([2.0, 1]), np.array([1.0, 1]), np.array([-1.0, 0.5])
    damped = update(psjax.DampedBFGS(), b, s, y)
    assert s @ damped @ s == pytest.approx(0.2 * s @ b @ s)
    assert np.linalg.eigvalsh(damped)[0] > 0
    assert_allclose(update(psjax.Hybrid(), b, s, y), inverse_sr1(b, s, y))
    assert_allclose(update(psjax.Hybrid(), -b, s, -y), inverse_sr1(-b, s, -y))


@pytest.mark.parametrize("layout", ["plain", "own transforms"])
def test_finite_differences_match_the_hessian_on_the_variables_that_can_move(layout):
    problem, f, x = draw(1, layout, boxed=True, nodes=10)
    result = psjax.minimize(problem, x, hessian="finite-difference", max_iterations=0)
    movable = np.ix_(*[problem.lower < problem.upper] * 2)
    assert_allclose(
        result.hessian.to_scipy().toarray()[movable],
        derivatives(f, result.x)[2][movable],
        atol=1e-5,
    )
    assert result.njev > problem.groups[0].indices.shape[1]


@pytest.mark.parametrize("hessian", ["dfp", "psb", "damped-bfgs", "hybrid", "finite-difference"])
def test_each_model_solves_a_convex_problem(hessian):
    drawn = draw(2, "shared transform", fn=convex, boxed=True)
    result = psjax.minimize(drawn.problem, drawn.x, hessian=hessian, solver="pcg")
    assert result.success and projected_gradient(drawn, result.x) <= 1e-6


@jax.custom_jvp
def slope_only(x):
    return jnp.cosh(x)


@jax.custom_jvp
def no_derivative(x):
    return jnp.sinh(x)


@no_derivative.defjvp
def refuse(primals, tangents):
    raise NotImplementedError("no second derivative")


slope_only.defjvp(lambda x, t: (slope_only(*x), no_derivative(*x) * t[0]))


def test_a_model_for_each_group_and_no_second_derivative_for_an_updated_one():
    pairs = np.arange(5)[:, None] + [0, 1]
    costly = psjax.ElementGroup(lambda y: slope_only(y[0] - 2 * y[1]), pairs, name="costly")
    cheap = psjax.ElementGroup(lambda y: (y[0] - 1) ** 4, pairs, name="cheap")
    problem = psjax.Problem([costly, cheap], 6)
    result = psjax.minimize(problem, np.zeros(6), hessian={"costly": "bfgs"}, solver="cg")
    assert result.success
    assert_allclose(result.hessian.blocks[1][:, 0, 0], 12 * (result.x[:5] - 1) ** 2)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        psjax.minimize(problem, np.zeros(6))
    with pytest.raises(ValueError, match="'dear'.*costly"):
        psjax.minimize(problem, np.zeros(6), hessian={"dear": "bfgs"})
    with pytest.raises(ValueError, match="1 models for 2 groups"):
        psjax.minimize(problem, np.zeros(6), hessian=["bfgs"])
