"""Kinds of fault that users of bound-constrained solvers have reported, under every method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psjax

# One element picks its formula by a traced number, so each method is compiled once for them all.
FORMULAS = {
    "power": lambda a, b: a**2.5 + a + (b - a - 1) ** 2,
    "steep": lambda a, b: (1e13 * a + 1) ** 2,
    "coupled": lambda a, b: 50 * (a - b) ** 2 + (a + b + 2) ** 2 / 2,
    "linear": lambda a, b: 2 * a - b / 1000,
    "saddle": lambda a, b: a**2 + (b**2 - 1) ** 2,
    "exponential": lambda a, b: jnp.exp(a) - 2 * a,
    "logarithm": lambda a, b: a - 0.001 * jnp.log(a),
    "cusp": lambda a, b: a**1.5 + a,
    "root": lambda a, b: jnp.sqrt(a) + (b - 1) ** 2,
    "kink": lambda a, b: jnp.sqrt((a - 0.3) ** 2) + (b - a) ** 2,
    "concave": lambda a, b: -(a**2) + b**2,
    "valley": lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2,
    "irrational": lambda a, b: jnp.exp(a) - 3 * a + jnp.cosh(b - a) + a * b / 7,
    "far": lambda a, b: (a / 1e7 - 3) ** 2 * 1e7 + (1e4 * b - 1) ** 2,
}
METHODS = [
    (hessian, solver)
    for hessian in ("exact", "bfgs", "sr1")
    for solver in ("cg", "pcg", "multifrontal")
] + [("exact", "auto"), ("exact", "pcg-multilevel")]

evaluated = []


def element(y, data):
    number, constant = data
    jax.debug.callback(
        lambda words: evaluated.append(np.array(words).view(float).ravel()), as_words(y)
    )
    return constant + jax.lax.switch(number, list(FORMULAS.values()), y[0], y[1])


def as_words(y):
    """A callback would round float64 to float32."""
    return jax.lax.bitcast_convert_type(jax.lax.stop_gradient(y), np.uint32)


def minimize(name, x0, lower=-np.inf, upper=np.inf, constant=0.0, **options):
    """Solve for two variables and a third that no element uses, watching every evaluation."""
    group = psjax.ElementGroup(element, [[0, 1]], args=(list(FORMULAS).index(name), constant))
    lower, upper = np.broadcast_to(lower, 2), np.broadcast_to(upper, 2)
    evaluated.clear()
    problem = psjax.Problem([group], 3, [*lower, None], [*upper, None])
    result = psjax.minimize(problem, [*x0, 0.123], **options)
    jax.effects_barrier()
    assert evaluated and ((lower <= evaluated) & (evaluated <= upper)).all()
    assert np.isfinite(result.x).all()
    assert result.x[2] == 0.123
    return result


@pytest.fixture(params=METHODS, ids="-".join, scope="module")
def solve(request):
    return functools.partial(minimize, hessian=request.param[0], solver=request.param[1])


@pytest.mark.parametrize(
    ("name", "x0", "lower", "upper", "expected"),
    [
        ("power", (-3, 9), 0, 5, (0, 1)),
        ("steep", (5e-13, 2e-13), 2e-13, 9e-13, (2e-13, 2e-13)),
        ("coupled", (0, 3), (0, -np.inf), np.inf, (0, -2 / 101)),
        ("linear", (0.7, 0.1), 0.1, 0.7, (0.1, 0.7)),
        ("linear", (0, 0), -1e6, 1e6, (-1e6, 1e6)),
        ("exponential", (60, 0), -np.inf, np.inf, (np.log(2), 0)),
        ("exponential", (-60, 0), -np.inf, np.inf, (np.log(2), 0)),
        ("logarithm", (1, 0), -np.inf, np.inf, (0.001, 0)),
        ("cusp", (1, 0), 0, np.inf, (0, 0)),
        ("cusp", (0, 0), 0, np.inf, (0, 0)),
        ("valley", (-1.2, 1), -np.inf, np.inf, (1, 1)),
        ("far", (0, 0), -np.inf, np.inf, (3e7, 1e-4)),
    ],
)
def test_the_right_minimizer(solve, name, x0, lower, upper, expected):
    result = solve(name, x0, lower, upper)
    assert result.success, result.message
    assert_allclose(result.x[:2], expected, rtol=1e-4)


def test_fixed_values_come_back_bit_for_bit(solve):
    third = 1 / 3
    result = solve("valley", (5, 5), (third, -9), (third, 9))
    assert result.success and result.x[0] == third
    assert result.x[1] == pytest.approx(1 / 9)
    result = solve("valley", (5, 5), (third, 0.1), (third, 0.1))
    assert result.success and result.x[:2].tolist() == [third, 0.1]


def test_a_start_at_the_minimizer_is_left_alone(solve):
    result = solve("valley", (1, 1))
    assert (result.success, result.nit) == (True, 0)
    assert_array_equal(result.x[:2], 1)


@pytest.mark.parametrize("solver", ["auto", "cg", "pcg", "multifrontal"])
@pytest.mark.parametrize("x0", [(1, 0), (0, 0)])
@pytest.mark.parametrize("box", [(-np.inf, np.inf), (0, 2), (-2, (2, 0))])
def test_exact_hessians_leave_a_saddle(solver, x0, box):
    result = minimize("saddle", x0, *box, solver=solver)
    assert result.success
    assert result.fun < 1e-12


@pytest.mark.parametrize("name", ["kink", "root"])
def test_a_nonsmooth_element_converges_or_is_named(solve, name):
    result = solve(name, (1, 2), 0)
    assert result.success or "group 'element', element 0" in result.message
    assert result.nit < 500


@pytest.mark.parametrize("constant", [1e12, 1e18, -1e18])
def test_a_huge_constant_does_not_change_the_solution(solve, constant):
    result = solve("valley", (-1.2, 1), constant=constant)
    assert result.success
    assert_allclose(result.x[:2], 1, atol=1e-5)


@pytest.mark.parametrize("name", ["concave", "linear"])
def test_an_unbounded_objective_is_reported_quickly(solve, name):
    result = solve(name, (1, 1))
    assert result.status == "unbounded"
    assert result.nit < 40


def test_an_objective_that_falls_ever_more_slowly_is_unbounded_too():
    problem = psjax.Problem([psjax.ElementGroup(lambda y: -jnp.log(y[0]), [[0]])], 1, lower=0.5)
    result = psjax.minimize(problem, np.ones(1))
    assert result.status == "unbounded"
    assert result.x[0] > 1e20


def test_a_huge_variable_that_no_longer_affects_the_objective_is_no_divergence():
    def decay(y):  # Its curvature is so small at the start that the first step is enormous.
        return (1 - jnp.minimum(y[0], 1e24) / 1e25) ** 2

    groups = [
        psjax.ElementGroup(decay, [[0]]),
        psjax.ElementGroup(lambda y: jnp.cosh(y[0] - 2), [[1]]),
    ]
    result = psjax.minimize(psjax.Problem(groups, 2), np.ones(2))
    assert result.success
    assert result.x[0] >= 1e24
    assert_allclose(result.x[1], 2)


def test_rounding_is_not_blamed_where_updated_matrices_have_grown_too_large():
    scattered = psjax.problems.load("scattered", 100)
    result = psjax.minimize(
        scattered.problem, scattered.x0, hessian="dfp", solver="pcg", max_iterations=1500
    )
    assert np.linalg.norm(result.jac) < 1e-6 or result.status in ("stalled", "iteration_limit")


def test_a_tolerance_below_rounding_is_reported_with_the_best_point(solve):
    result = solve("irrational", (3, -2), gtol=1e-30)
    assert result.status == "rounding" or not result.jac.any()
    assert np.linalg.norm(result.jac) < 1e-13
    assert result.nit < 100


@pytest.mark.parametrize(("name", "what"), [("logarithm", "value is nan"), ("kink", "gradient")])
def test_a_start_outside_the_domain_names_the_element_and_its_variables(name, what):
    x0 = (0.3, 2) if name == "kink" else (-1, 2)
    words = rf"{what}.* group 'element', element 0, where x\[\[0, 1\]\] = \[ ?{x0[0]}"
    with pytest.raises(ValueError, match=words):
        minimize(name, x0)


def square(y):
    return (y[0] - 2) ** 2


@pytest.mark.parametrize(("hessian", "solver"), [("exact", "multifrontal"), ("bfgs", "auto")])
def test_one_variable_and_an_empty_group(hessian, solver):
    groups = [
        psjax.ElementGroup(square, [[0]]),
        psjax.ElementGroup(lambda y: y[0] * y[1], []),
        psjax.ElementGroup(square, np.zeros((0, 2), int), transform=[[1, 1]]),
    ]
    result = psjax.minimize(psjax.Problem(groups, 1), 0, hessian=hessian, solver=solver)
    assert result.success
    assert_allclose(result.x, [2])


def test_a_huge_fixed_variable_does_not_make_the_others_steps_negligible():
    group = psjax.ElementGroup(lambda y: FORMULAS["valley"](*y), [[0, 1]])
    problem = psjax.Problem([group], 3, [None, None, 1e18], [None, None, 1e18])
    assert psjax.minimize(problem, [-1.2, 1, 0], solver="cg").success


def test_the_program_does_not_grow_with_the_number_of_elements(x64):
    def length(n):
        case = psjax.problems.load("rosenbrock", n)
        solve = jax.jit(lambda problem, x0: psjax.minimize(problem, x0, solver="pcg").x)
        return len(solve.lower(case.problem, case.x0).as_text())

    assert length(10**6) < 1.2 * length(10**3)


@pytest.mark.parametrize("solver", ["cg", "multifrontal"])
def test_an_arrowhead_of_a_million_variables_needs_no_fill_and_few_steps(solver):
    case = psjax.problems.load("arwhead", 10**6)
    result = psjax.minimize(case.problem, case.x0, solver=solver)
    assert result.success and result.nit + result.stats.cg_iterations < 20
    assert result.stats.fill_ratio == 1 or solver == "cg"
