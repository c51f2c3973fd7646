"""Fits whose JᵀJ has lost the solution: they are solved from J, or are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import psjax

U = np.linspace(0, 1, 50)
Y = 1 + U + 2 * U**2 + 0.01 * np.sin(40 * U)
JULIAN, YEARS = 2_460_000 + 100 * U, 1990 + 30 * U


def polynomial(t, degree, declared=True):
    def residual(b, row):
        return jnp.polyval(b, row[0]) - row[1]

    reads = np.tile(np.arange(degree + 1), (len(t), 1))
    if declared:
        return psjax.Problem([psjax.ResidualGroup(residual, reads, params=(t, Y))], degree + 1)
    squares = psjax.ElementGroup(lambda b, row: residual(b, row) ** 2 / 2, reads, params=(t, Y))
    return psjax.Problem([squares], degree + 1)


def least(columns, y):
    return np.linalg.lstsq(columns, y)[1][0] / 2


DATES = pytest.mark.parametrize(("t", "degree"), [(JULIAN, 2), (YEARS, 4)], ids=["days", "years"])


@DATES
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("declared", [True, False])
def test_a_polynomial_in_dates(t, degree, start, declared):
    result = psjax.minimize(polynomial(t, degree, declared), np.full(degree + 1, start))
    assert result.success
    assert result.fun == pytest.approx(least(np.vander(U, degree + 1), Y), rel=1e-4)


@DATES
@pytest.mark.parametrize("by_matrix", [True, False])
def test_the_same_as_one_plain_function(t, degree, by_matrix):
    def f(b):
        return jnp.sum(
            ((np.vander(t, degree + 1) @ b if by_matrix else jnp.polyval(b, t)) - Y) ** 2
        )

    start = np.ones(degree + 1)
    result = psjax.minimize(psjax.Problem.from_function(f, start), start)
    assert result.success
    assert result.fun / 2 == pytest.approx(least(np.vander(U, degree + 1), Y), rel=1e-4)


@DATES
@pytest.mark.parametrize(
    "method",
    [{"hessian": h} for h in ("exact", "gauss-newton", "bfgs", "sr1", "finite-difference")]
    + [{"solver": s} for s in ("cg", "pcg", "multifrontal")],
    ids=lambda method: "".join(method.values()),
)
def test_no_method_succeeds_short_of_that_minimum(t, degree, method):
    problem, start = polynomial(t, degree), np.ones(degree + 1)
    result = psjax.minimize(problem, start, max_iterations=300, **method)
    assert not result.success or result.fun <= 1.001 * least(np.vander(U, degree + 1), Y)


@pytest.mark.parametrize(
    ("t", "degree"), [(JULIAN, 3), (JULIAN, 4), (YEARS, 6), (YEARS, 9), (1.7e9 + 100 * U, 2)]
)
def test_a_degree_too_high_for_the_precision_is_refused(t, degree):
    result = psjax.minimize(polynomial(t, degree), np.ones(degree + 1))
    assert not result.success and result.nit < 200
    assert "nearly dependent" in result.message and "centre the data" in result.message


@pytest.mark.parametrize(("t", "degree"), [(JULIAN, 2), (JULIAN, 3), (YEARS, 4), (YEARS, 6)])
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("method", [{}, {"solver": "pcg"}, {"ftol": 1e-6}], ids=str)
def test_a_row_that_is_not_active_does_not_lead_to_a_false_success(t, degree, start, method):
    row = psjax.ConstraintGroup(lambda b: b[0], [[0]], lower=None, upper=10)
    problem = psjax.Problem(polynomial(t, degree).groups, degree + 1, constraints=[row])
    result = psjax.minimize(problem, np.full(degree + 1, start), max_iterations=80, **method)
    assert not result.success or result.fun <= 1.001 * least(np.vander(U, degree + 1), Y)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("constant", [1e3, 1e12])
def test_nor_does_a_constant_beside_that_row(degree, constant):
    row = psjax.ConstraintGroup(lambda b: b[0], [[0]], lower=None, upper=10)
    level = psjax.ElementGroup(lambda b: 0 * b[0] + constant, [[0]])
    groups = [*polynomial(JULIAN, degree).groups, level]
    problem = psjax.Problem(groups, degree + 1, constraints=[row])
    result = psjax.minimize(problem, np.zeros(degree + 1), max_iterations=80)
    squares = ((np.polyval(result.x, JULIAN) - Y) ** 2).sum() / 2
    assert not result.success or squares <= 1.001 * least(np.vander(U, degree + 1), Y)


def test_a_fit_and_a_refusal_under_jit(x64):
    solve = jax.jit(lambda problem: psjax.minimize(problem, jnp.ones(3)))
    found, refused = solve(polynomial(JULIAN, 2)), solve(polynomial(1.7e9 + 100 * U, 2))
    assert found.success and found.fun == pytest.approx(least(np.vander(U, 3), Y), rel=1e-4)
    assert refused.status == psjax.Status.ROUNDING


def test_parameters_that_depend_on_each_other_exactly_are_no_fault():
    group = psjax.ResidualGroup(
        lambda b, row: (b[0] + b[1]) * row[0] + b[2] - row[1], [[0, 1, 2]] * 50, params=(U, Y)
    )
    result = psjax.minimize(psjax.Problem([group], 3), np.ones(3))
    assert result.success and result.fun == pytest.approx(least(np.vander(U, 2), Y))


@pytest.mark.parametrize("solver", ["auto", "pcg", "multifrontal"])
@pytest.mark.parametrize(("degree", "seed"), [(2, 0), (2, 2), (3, 0), (4, 0), (4, 10)])
def test_a_trend_in_dates_among_many_other_parameters(degree, seed, solver):
    """Each of 200 stations has an offset, and all share the trend."""
    rng = np.random.default_rng(seed)
    u, station = rng.random(4000), np.arange(4000) % 200
    y = u + 2 * u**2 - u**3 + rng.normal(size=200)[station] + 0.01 * rng.normal(size=4000)
    group = psjax.ResidualGroup(
        lambda b, row: jnp.polyval(b, row[0]) - row[1],
        np.c_[np.tile(200 + np.arange(degree), (4000, 1)), station],
        params=(2_460_000 + 100 * u, y),
    )
    problem = psjax.Problem([group], 200 + degree)
    result = psjax.minimize(problem, np.zeros(200 + degree), solver=solver)
    columns = np.c_[np.vander(u, degree + 1)[:, :-1], np.eye(200)[station]]
    assert result.success == (degree == 2)
    assert degree > 2 or result.fun == pytest.approx(least(columns, y), rel=1e-4)


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), digits=st.floats(0, 10))
def test_a_linear_fit_of_any_condition_agrees_with_numpy(seed, digits):
    rng = np.random.default_rng(seed)
    left, _, right = np.linalg.svd(rng.normal(size=(40, 5)), full_matrices=False)
    columns = left * np.logspace(0, -digits, 5) @ right * 10 ** rng.uniform(-6, 6, 5)
    y = rng.normal(size=40)
    group = psjax.ResidualGroup(
        lambda b, row: row[0] @ b - row[1], [range(5)] * 40, params=(columns, y)
    )
    result = psjax.minimize(psjax.Problem([group], 5), np.zeros(5))
    assert result.success
    assert_allclose(result.fun, least(left, y), rtol=1e-5)


def test_a_load_along_a_direction_that_no_residual_sees_allows_no_success():
    spring = psjax.ResidualGroup(lambda y: jnp.sinh(y[0] - y[1]), [[0, 1]])
    weight = psjax.ElementGroup(lambda y: y[0], [[0]])
    result = psjax.minimize(psjax.Problem([spring, weight], 2), [1.0, 0.0])
    assert not result.success and result.fun < -1e10 and result.nit < 200
    assert "Jacobian" in result.stats.solver


def test_a_fit_that_converges_slowly_still_has_seven_digits():
    """Gauss-Newton steps shrink the error by only a tenth, and the gradient is tiny throughout."""
    group = psjax.ResidualGroup(
        lambda y: 1e-6 * jnp.array([y[0] + 1, 0.9 * y[0] ** 2 + y[0] - 1, y[1]]), [[0, 1]]
    )
    result = psjax.minimize(psjax.Problem([group], 2), [1, 1], hessian="gauss-newton")
    assert result.success and abs(result.x).max() < 1e-7
