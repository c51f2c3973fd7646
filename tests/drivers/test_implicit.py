import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psjax

pytestmark = pytest.mark.usefixtures("x64")

N = 8
PAIRS = np.arange(N - 1)[:, None] + [0, 1]
# Loads, a shared stiffness, a value that is closed over, lower bounds and an upper bound.
THETA = np.r_[np.linspace(-3, 4, N - 1), 2.0, 0.3, np.full(N, -0.4), 0.7]


def outputs(theta, **options):
    loads, stiffness, closed, lower, upper = jnp.split(theta, [N - 1, N, N + 1, 2 * N + 1])

    def link(y, load, stiffness):
        return (
            jnp.sqrt(1 + stiffness[0] * (y[0] - y[1]) ** 2)
            + closed[0] * y[1] ** 4
            + y[0] ** 2
            - load * y[0]
        )

    group = psjax.ElementGroup(link, PAIRS, params=loads, args=stiffness)
    result = psjax.minimize(
        psjax.Problem([group], N, lower, upper), np.zeros(N), gtol=1e-12, **options
    )
    return jnp.append(result.x, result.fun)


@pytest.fixture(scope="module")
def differences():
    with jax.enable_x64(True):
        solve = jax.jit(lambda theta: outputs(theta, solver="pcg"))
        x = np.asarray(solve(THETA))[:-1]
        assert (x == -0.4).any() and (x == 0.7).any() and ((x > -0.4) & (x < 0.7)).any()
        steps = 1e-4 * np.eye(len(THETA))
        return np.array([(solve(THETA + h) - solve(THETA - h)) / 2e-4 for h in steps]).T


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        (jax.jacrev, {"solver": "auto"}),
        (jax.jacfwd, {"solver": "cg", "hessian": "bfgs"}),
        (jax.jacrev, {"solver": "pcg", "hessian": "sr1"}),
        (jax.jacfwd, {"solver": "multifrontal"}),
        (jax.jacrev, {"solver": "pcg-band"}),
        (jax.jacrev, {"solver": "pcg-factor"}),
    ],
)
def test_derivatives_match_finite_differences(differences, mode, options):
    assert_allclose(jax.jit(mode(lambda t: outputs(t, **options)))(THETA), differences, atol=1e-6)


def chain(y, data):
    p, coupling = data
    return (y[0] - p) ** 2 / 2 + coupling * (y[1] - y[0]) ** 2 / 2


def solve_chain(p, u, coupling=1.0, **options):
    group = psjax.ElementGroup(chain, [[0, 1]], args=(p, coupling))
    problem = psjax.Problem([group], 3, [0, None, None], [u, None, None])
    return psjax.minimize(problem, np.ones(3) / 4, **{"solver": "pcg", **options})


@pytest.mark.parametrize(("p", "by_p", "by_u"), [(0.5, 1, 0), (-1.0, 0, 0), (2.0, 0, 1)])
def test_active_bounds_without_jit(p, by_p, by_u):
    jacobian = jax.jacrev(lambda p, u: solve_chain(p, u).x, (0, 1))(p, 1.0)
    assert_allclose(jacobian, [[by_p, by_p, 0], [by_u, by_u, 0]], atol=1e-9)


def test_a_failed_solve_has_no_plausible_derivative():
    def both(p):
        result = solve_chain(p, 1.0, max_iterations=0)
        return jnp.array([result.x[0], result.fun])

    assert np.isnan(jax.jacrev(both)(0.5)).all()


def test_a_singular_hessian_spoils_the_derivative_of_x_but_not_of_the_minimum():
    assert np.isnan(jax.grad(lambda p: solve_chain(p, 1.0, 0.0).x[1])(0.5))
    assert jax.grad(lambda p: solve_chain(p, 1.0, 0.0).fun)(2.0) == pytest.approx(1)


def test_second_derivatives():
    def minimum(p):
        group = psjax.ElementGroup(lambda y: jnp.exp(y[0]) - p * y[0], [[0]])
        return psjax.minimize(psjax.Problem([group], 1), [0.0], solver="cg", gtol=1e-12).fun

    assert jax.grad(jax.grad(minimum))(3.0) == pytest.approx(-1 / 3)  # of p − p log p


def test_a_closure_in_single_precision_without_jit():
    def solution(p):
        group = psjax.ElementGroup(lambda y: jnp.exp(y[0]) - p * y[0], [[0]])
        return psjax.minimize(psjax.Problem([group], 1), [0.0], solver="cg").x[0]

    with jax.enable_x64(False):
        assert jax.grad(solution)(3.0) == pytest.approx(1 / 3, rel=1e-5)  # of log p
