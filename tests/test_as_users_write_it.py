"""Functions that are awkward for detection or for the method, as users have written them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import psjax
from psjax import Problem

pytestmark = pytest.mark.filterwarnings("error::psjax.StructureWarning")

RNG = np.random.default_rng(0)
RETURNS = RNG.normal(size=1000) * (1 + 2 * np.sin(np.arange(1000) / 30) ** 2)
FEATURES = RNG.normal(size=(300, 40))


def volatility(p):
    def turn(v, y):
        return p[0] + p[1] * y**2 + p[2] * v, jnp.log(v) + y**2 / v

    return jax.lax.scan(turn, 1.0, RETURNS)[1].sum()


def steering(u):
    def turn(z, push):
        return z + (jnp.sin(z) + push) / 100, (z - 1) ** 2

    return jax.lax.scan(turn, 0.0, u)[1].sum() + u @ u


def recurrence_in_python(p):
    v, total = 1.0, 0.0
    for t in range(40):
        v = jnp.tanh(p[t % 14] * v) + RETURNS[t]
        total += (v - 1) ** 2
    return total + 9 * p @ p


def regression(w):
    return jnp.sum(jnp.logaddexp(0, np.sign(RETURNS[:300]) * (FEATURES @ w))) + w @ w


@pytest.mark.parametrize(
    ("f", "x0"),
    [
        (volatility, [0.1, 0.1, 0.7]),
        (steering, np.zeros(100)),
        (recurrence_in_python, np.zeros(14)),
        (regression, np.zeros(40)),
    ],
)
def test_what_would_gain_nothing_stays_whole_without_a_warning(f, x0):
    assert [group.name for group in Problem.from_function(f, x0).groups] == ["whole"]
    if f in (volatility, regression):
        bounds = [(1e-6 if f is volatility else None, None)] * len(x0)
        result = scipy.optimize.minimize(f, x0, method=psjax.scipy_method, bounds=bounds)
        with jax.enable_x64(True):
            assert result.success and np.linalg.norm(jax.grad(f)(result.x)) < 1e-5


def test_a_whole_function_is_solved_in_single_precision():
    problem = Problem.from_function(lambda x: jnp.sum((x * np.arange(1, 4) - 6) ** 2), np.zeros(3))
    solve = jax.jit(
        lambda x0: psjax.minimize(problem, x0, solver="cg", preset="sbmin", gtol=1e-3).x
    )
    assert_allclose(solve(jnp.zeros(3)), [6, 3, 2], atol=1e-3)


def test_a_part_that_stays_whole_is_evaluated_in_single_precision():
    def f(x):
        return jnp.sum((x - RETURNS[:12]) ** 2) + jnp.sum(jnp.sort(x[:3]) ** 3 * RETURNS[:3])

    problem, x = Problem.from_function(f, np.zeros(12)), jnp.linspace(2, 1, 12)
    assert [group.name for group in problem.groups] == ["pow", "whole"]
    assert_allclose(jax.jit(lambda x: problem.value_and_grad(x)[1])(x), jax.grad(f)(x), rtol=1e-5)


@pytest.mark.parametrize("n", [3, 30])
def test_a_fixed_variable_needs_no_derivative(n):
    first = np.arange(n) == 0
    problem = Problem.from_function(
        lambda x: jnp.sum((x - 2) ** 2) + jnp.sum(jnp.sqrt(x)), 1.0 * ~first, fixed=first
    )
    result = psjax.minimize(problem, 1.0 * ~first)
    root = scipy.optimize.brentq(lambda x: 2 * (x - 2) + 0.5 / x**0.5, 1, 2)
    assert result.success and result.jac[0] == np.inf
    assert_allclose(result.x, root * ~first, atol=1e-7)


@pytest.mark.parametrize("hessian", ["auto", "bfgs"])
def test_a_gradient_that_is_nan_behind_a_where_is_named(hessian):
    def f(x):
        return (x + 2) ** 2 + jnp.where(x > 0, x * jnp.sqrt(x), 0)

    result = psjax.minimize(Problem.from_function(f, 1.0), 1.0, hessian=hessian)
    assert result.status == "stalled" and result.nit < 80
    assert "NaN or infinite where the value is finite" in result.message


@pytest.mark.parametrize("n", [4, 40])
def test_a_kink_is_reached_and_named(n):
    d = RETURNS[:n]
    problem = Problem.from_function(lambda x: jnp.sum((x - d) ** 2 + abs(x)) / 2, np.ones(n))
    result = psjax.minimize(problem, np.ones(n))
    assert_allclose(result.x, np.sign(d) * np.maximum(abs(d) - 0.5, 0), atol=1e-6)
    assert result.status == "stalled" and result.nit < 150 and "has a kink" in result.message


@pytest.mark.parametrize("seed", range(3))
def test_a_path_whose_knots_collide_is_no_false_success(seed):
    def time_along(z):  # The speed is 1 + height / 100.
        return (1 / (1 + z[:, 1] / 100)).mean() * jnp.sqrt(((z[1] - z[0]) ** 2).sum())

    n, fixed = 1024, np.zeros((1025, 2), bool)
    fixed[[0, -1]] = True
    x0 = np.linspace(0, 100, n + 1)[:, None] * np.ones(2)
    x0[1:-1] *= 1 + 1e-9 * np.random.default_rng(seed).normal(size=(n - 1, 2))
    segments = psjax.ElementGroup(time_along, np.c_[np.arange(n), np.arange(1, n + 1)])
    result = psjax.minimize(psjax.Problem([segments], x0.shape, fixed=fixed), x0)
    # The ray is a geodesic of the hyperbolic half-plane.
    assert not result.success or result.fun == pytest.approx(100 * np.arccosh(1.5), rel=1e-5)
