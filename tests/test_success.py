"""A run reports success only at a solution, and `infeasible` and `unbounded` only if they hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support.plain_functions import FUNCTIONS

import psjax
from psjax import ConstraintGroup, ElementGroup, Problem

BOTH = [[0, 1]]
SINGLE = np.finfo(np.float32).eps ** 0.5  # the error in x that leaves f right in single precision
METHODS = [{}, {"hessian": "bfgs"}, {"hessian": "sr1"}, {"solver": "pcg"}]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: "".join(m.values()))


def of_two(f, c, low=0, high=0, lower=0):
    row = ConstraintGroup(lambda y: c(*y), BOTH, lower=low, upper=high)
    return Problem([ElementGroup(lambda y: f(*y), BOTH)], 2, lower, constraints=[row])


@every_method
def test_variables_whose_units_differ_by_eighteen_orders(method):
    problem = of_two(
        lambda a, b: (a / 1e6 - 1) ** 2 + (b / 1e-12 - 1) ** 2, jnp.multiply, 2e-6, 2e-6
    )
    result = psjax.minimize(problem, [1e6, 1e-12], **method)
    assert result.success and result.fun == pytest.approx(2 * (2**0.5 - 1) ** 2)


@every_method
def test_a_tiny_variable_that_starts_on_its_bound(method):
    problem = of_two(lambda a, b: (a / 1e-12 - 3) ** 2 + (b - 2) ** 2, lambda a, b: b, None, 10)
    result = psjax.minimize(problem, [0, 0], **method)
    assert result.success
    assert_allclose(result.x, [3e-12, 2], rtol=1e-6)


@every_method
def test_complementarity_does_not_end_where_both_are_zero(method):
    problem = of_two(lambda a, b: (a - 1) ** 2 + (b - 1) ** 2, jnp.multiply)
    result = psjax.minimize(problem, [1, 1], **method)
    assert result.success and result.fun == pytest.approx(1)


@pytest.mark.parametrize("solver", ["auto", "pcg"])
def test_a_derivative_knows_which_rows_are_active_at_any_scale(solver, x64):
    def solution(a, limit):
        near = ElementGroup(lambda y, a: (y[0] - a) ** 2, [[0]], args=a)
        row = ConstraintGroup(lambda y: y[0], [[0]], lower=None, upper=limit * a)
        return psjax.minimize(Problem([near], 1, constraints=[row]), jnp.zeros(1), solver=solver).x[
            0
        ]

    slope = jax.jit(jax.grad(solution))
    for a in (1e-8, 1e-5, 1.0, 1e5):
        assert_allclose([slope(a, 2.0), slope(a, 0.5)], [1, 0.5], rtol=1e-6, err_msg=f"{a=}")


@every_method
@pytest.mark.parametrize("excess", [1e-9, 1e-7, 9e-7, 2e-6, 1e-3])
def test_a_fixed_state_that_is_just_beyond_its_limit(method, excess):
    links = ElementGroup(lambda y: (y[1] - y[0]) ** 2 + (y[1] - 2) ** 2, np.c_[:5, 1:6])
    limits = ConstraintGroup(lambda y: y[0], np.arange(6)[:, None], lower=None, upper=1)
    problem = Problem([links], 6, fixed=np.arange(6) == 0, constraints=[limits])
    result = psjax.minimize(problem, np.r_[1 + excess, np.zeros(5)], **method)
    assert result.status == ("converged" if excess < 1e-6 else "infeasible") and result.nit < 60
    assert not result.success or result.fun == pytest.approx(5)


@pytest.mark.parametrize("excess", [1e-8, 3e-8, 1e-7, 2e-7, 3e-7, 5e-7, 1e-6, 1.5e-6])
def test_rows_that_conflict_by_less_than_the_tolerance(excess):
    """Each of the two rows may be violated by 10⁻⁶."""

    def sums(a, b):
        return jnp.array([a + b, -a - b])

    problem = of_two(lambda a, b: (a - 3) ** 2 + (b - 2) ** 2, sums, None, [1, -1 - excess], None)
    result = psjax.minimize(problem, [0, 0], max_iterations=60)
    assert result.success and result.fun == pytest.approx(8)


def projection_with_a_conflict(seed, conflict):
    """Two inequalities conflict beside an equality. Also gives the answer without the conflict."""
    rng = np.random.default_rng(seed)
    a, x, target = rng.normal(size=(2, 5)), rng.normal(size=5), rng.normal(size=5)
    b = a @ x
    lower, upper = [-np.inf, b[1], -np.inf], [*b, -b[0] - conflict]
    rows = scipy.optimize.LinearConstraint(np.r_[a, -a[:1]], lower, upper)
    nearest = target + np.linalg.pinv(a) @ a @ (x - target)
    return projection(rows, target, max_iterations=100), nearest


def test_inequalities_that_conflict_beside_an_equality():
    for seed in range(8):
        result, nearest = projection_with_a_conflict(seed, 1e-7)
        assert result.success
        assert_allclose(result.x, nearest, atol=1e-5)


def test_a_plain_conflict_is_found_soon():
    for seed in range(8):
        assert projection_with_a_conflict(seed, 1e-3)[0].status == "infeasible"


def test_a_saddle_point_with_a_row_is_left():
    problem = of_two(lambda a, b: (a - 2) ** 2 + (b**2 - 1) ** 2, lambda a, b: a, None, 1, None)
    result = psjax.minimize(problem, [0, 0])
    assert result.success and result.fun == pytest.approx(1)


@pytest.mark.parametrize("constant", [0, 1e12, 1e18])
def test_a_huge_constant_with_a_row(constant):
    problem = of_two(lambda a, b: (a - 3) ** 4 + jnp.exp(b) + constant, jnp.add, None, 2)
    result = psjax.minimize(problem, [1, 1])
    assert result.success
    assert_allclose(result.x, [2, 0], atol=1e-6)


def transported(unit):
    """Supply equals demand, so there is no interior. It checks the cost, and counts iterations."""
    sums = np.r_[np.kron(np.eye(2), np.ones(3)), -np.kron(np.ones(2), np.eye(3))]
    costs, limits = np.array([4, 6, 9, 5, 3, 8.0]), np.array([50, 60, -30, -40, -40])
    freight = ElementGroup(lambda y, cost: cost * y[0], np.arange(6)[:, None], params=costs)
    rows = scipy.optimize.LinearConstraint(sums, ub=unit * limits)
    result = psjax.minimize(Problem([freight], 6, 0, constraints=rows), np.ones(6))
    assert result.success
    assert result.fun == pytest.approx(unit * scipy.optimize.linprog(costs, sums, limits).fun)
    return result.nit


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6, 1e8, 1e12])
def test_transport_takes_about_as_many_iterations_in_any_unit(unit):
    assert transported(unit) <= 20


def test_transport_in_huge_units_is_solved():
    assert np.median([transported(unit) for unit in np.logspace(9, 13, 30)]) <= 25


@every_method
def test_a_ray_along_which_f_falls_is_unbounded(method):
    result = psjax.minimize(of_two(lambda a, b: -a - b, jnp.subtract), [1, 1], **method)
    assert result.status == "unbounded" and result.nit < 100


def test_so_is_one_along_which_it_falls_ever_more_slowly():
    problem = of_two(lambda a, b: -jnp.log(a) - jnp.log(b), jnp.subtract, high=None)
    results = [psjax.minimize(problem, [1 + k / 1000, 1]) for k in range(5)]
    assert all(result.status == "unbounded" for result in results)
    assert np.median([result.nit for result in results]) < 100


def test_a_start_at_an_inflection_of_a_row_is_not_infeasible():
    cube = ConstraintGroup(lambda y: y[0] ** 3, [[0]], lower=8, upper=8)
    result = psjax.minimize(Problem([], 1, constraints=[cube]), [0])
    assert result.success and result.x[0] == pytest.approx(2)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_a_linear_program_without_an_interior_and_with_dependent_rows(seed):
    rng = np.random.default_rng(seed)
    a, inside, costs = rng.normal(size=(3, 8)), rng.random(8) * (rng.random(8) < 0.6), rng.random(8)
    a = np.r_[a, -a, a[:1] + a[1:2], [inside == 0]]  # Each pair of inequalities is an equality.
    linear = ElementGroup(lambda y, cost: cost * y[0], np.arange(8)[:, None], params=costs)
    rows = scipy.optimize.LinearConstraint(a, ub=a @ inside)
    result = psjax.minimize(Problem([linear], 8, 0, constraints=rows), np.ones(8))
    assert result.success
    assert result.fun == pytest.approx(scipy.optimize.linprog(costs, a, a @ inside).fun, abs=1e-6)


@pytest.mark.parametrize("hessian", ["bfgs", "dfp", "damped-bfgs", "sr1"])
def test_updates_cope_with_elements_that_are_not_convex(hessian):
    """Hock and Schittkowski's problem 71, with its published minimum."""
    f = ElementGroup(lambda x: x[0] * x[3] * x[:3].sum() + x[2], [range(4)])
    rows = ConstraintGroup(
        lambda x: jnp.array([x.prod(), x @ x]), [range(4)], lower=[25, 40], upper=[np.inf, 40]
    )
    result = psjax.minimize(
        Problem([f], 4, 1, 5, constraints=[rows]), [1, 5, 5, 1], hessian=hessian
    )
    assert result.success and result.nit < 30 and result.fun == pytest.approx(17.0140173)


def test_a_kink_under_constraints_ends_the_run():
    problem = of_two(lambda a, b: abs(a - 0.3) + (b - a) ** 2, jnp.add, None, 5, lower=None)
    result = psjax.minimize(problem, [1, 2])
    assert result.status == "stalled" and result.nit < 2000


def test_a_solution_that_is_reached_at_the_iteration_limit_counts(x64):
    problem = of_two(lambda a, b: a**2 + 2 * b**2, jnp.add, 3, 3, lower=None)
    solve = jax.jit(lambda most: psjax.minimize(problem, jnp.zeros(2), max_iterations=most))
    for result in (psjax.minimize(problem, [0, 0], max_iterations=1), solve(1)):
        assert result.success and result.nit == 1
        assert_allclose(result.x, [2, 1])
    assert solve(0).status == psjax.Status.ITERATION_LIMIT and solve(0).nit == 0


def test_the_history_and_the_progress_line_show_mu_delta_and_the_phase(capsys):
    """On the example of Wächter and Biegler (2000), from a start that needs the restoration."""
    rows = ConstraintGroup(lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], [[0, 1, 2]])
    problem = Problem([ElementGroup(lambda y: y[0], [[0]])], 3, [None, 0, 0], constraints=[rows])
    history = psjax.minimize(problem, [-2, 1, 1], progress=True).history
    assert set(history.phase) == {"optimality", "restoration"} and "restoration" in str(history)
    assert history.mu[-1] < 1e-6 < history.mu[0] and history.delta[-1] == 0 < history.delta.max()
    assert f"μ {history.mu[-1]:.1e}  δ 0.0e+00  optimality" in capsys.readouterr().err


def test_a_limit_that_stays_infinite_does_not_spoil_a_derivative(x64):
    def solution(scale):
        row = ConstraintGroup(lambda y: y[0] - y[1], BOTH)
        squares = ElementGroup(lambda y: ((y - 5) ** 2).sum(), BOTH)
        upper = scale * jnp.array([1, jnp.inf])
        return psjax.minimize(Problem([squares], 2, upper=upper, constraints=[row]), jnp.zeros(2)).x

    assert_allclose(jax.jvp(solution, (2.0,), (1.0,))[1], 1, rtol=1e-6)


@every_method
@pytest.mark.parametrize("start", [(1e3, 1e-12), (1e6, 1e-12)])
def test_ohms_and_farads_with_a_linear_cost(method, start):
    problem = of_two(lambda r, c: r / 1e6 + c / 1e-12, jnp.multiply, 1e-6, None)
    result = psjax.minimize(problem, start, max_iterations=100, **method)
    assert result.success or (method and start[0] == 1e3)
    assert not result.success or result.fun == pytest.approx(2)


@pytest.mark.parametrize("unit", [1e-12, 1e-8, 1e-6, 1, 1e9])
@pytest.mark.parametrize("demand", [1.5, 3])
def test_tiny_rows_are_met_or_found_infeasible(unit, demand):
    rows = scipy.optimize.LinearConstraint(
        [[1, 1], [1, 0], [0, 1]], [demand * unit, -np.inf, -np.inf], [np.inf, unit, unit]
    )
    cost = ElementGroup(lambda y: y[0] + 2 * y[1], BOTH)
    result = psjax.minimize(Problem([cost], 2, constraints=rows), [0, 0])
    assert result.status == ("converged" if demand < 2 else "infeasible")
    assert demand > 2 or result.fun / unit == pytest.approx(2)


def test_an_update_alone_does_not_end_a_run_in_a_valley():
    u = np.linspace(0, 1, 50)
    years, y = 1990 + 30 * u, 1 + u + 2 * u**2 + 0.01 * np.sin(40 * u)
    misfits = ElementGroup(
        lambda b, row: (jnp.polyval(b, row[0]) - row[1]) ** 2, [range(3)] * 50, params=(years, y)
    )
    loose = ConstraintGroup(lambda b: b[0] ** 2, [[0]], lower=None, upper=100)
    problem = Problem([misfits], 3, constraints=[loose])
    result = psjax.minimize(problem, np.ones(3), hessian="bfgs", max_iterations=100)
    least = np.polyfit(u, y, 2, full=True)[1][0]
    assert not result.success or result.fun == pytest.approx(least, rel=1e-4)


def test_a_row_whose_terms_all_vanish_is_met():
    problem = Problem([], 1, constraints=[ConstraintGroup(lambda y: y[0] ** 4, [[0]])])
    result = psjax.minimize(problem, [2.0], max_iterations=150)
    assert result.success and abs(result.x[0]) < 1e-6


def test_a_row_with_a_tiny_constant_is_no_rounding_error():
    """Acetic acid in water. The product of the first two concentrations is 10⁻¹⁴."""

    def balances(c):
        h, oh, a, ha = c
        return jnp.array([h * oh - 1e-14, h * a - 1.8e-5 * ha, a + ha - 0.1, h - oh - a])

    problem = Problem([], 4, 0, constraints=[ConstraintGroup(balances, [range(4)])])
    for factors in np.random.default_rng(0).lognormal(sigma=0.1, size=(10, 4)):
        result = psjax.minimize(problem, factors * [1e-7, 1e-7, 0.05, 0.05])
        assert result.success and result.x[0] * result.x[1] / 1e-14 == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("f", "upper", "start", "solution"),
    [
        (lambda x: x**2 - 2e11 * x, None, 0, 1e11),
        (lambda x: 1e21 * (x**2 - 2 * x), None, 0, 1),
        (lambda x: (x / 6e23 - 1) ** 2, None, 1, 6e23),
        (lambda x: -3e-19 * x, 1e22, 1, 1e22),
    ],
)
def test_a_minimum_that_is_far_or_deep_is_not_unbounded(f, upper, start, solution):
    problem = Problem([ElementGroup(lambda y: f(y[0]), [[0]])], 1, upper=upper)
    result = psjax.minimize(problem, [start])
    assert result.success and result.x[0] == pytest.approx(solution)


@pytest.mark.parametrize("start", [(1, 1, 1), (1, 1, 1e-4)])
def test_a_product_that_has_fallen_to_zero_is_not_infeasible(start):
    area = ElementGroup(lambda y: y @ jnp.roll(y, 1), [range(3)])
    volume = ConstraintGroup(jnp.prod, [range(3)], lower=1e-3, upper=None)
    problem = Problem([area], 3, 0, constraints=[volume])
    result = psjax.minimize(problem, start, solver="pcg", max_iterations=150)
    assert result.status != "infeasible" and result.x.prod() == pytest.approx(1e-3, rel=0.01)


@every_method
def test_rows_that_are_nearly_parallel_are_not_infeasible(method):
    problem = of_two(
        lambda a, b: a**2 + b**2,
        lambda a, b: jnp.array([a + b - 1, a + 1.00001 * b - 2]),
        lower=None,
    )
    assert psjax.minimize(problem, [0, 0], max_iterations=200, **method).status != "infeasible"


def test_a_step_that_keeps_linear_rows_must_lower_f():
    """Newton's plain steps on this function diverge from beyond ±1."""
    problem = of_two(lambda a, b: jnp.sqrt(1 + a**2), jnp.subtract, lower=None)
    result = psjax.minimize(problem, [3, 3])
    assert result.success and result.nit < 12 and abs(result.x[0]) < 1e-6


def test_a_far_start_does_not_excuse_the_middle_of_a_valley():
    valley = ElementGroup(lambda y: 100 * (y[1] - y[0] ** 2) ** 2 + (1 - y[0]) ** 2, BOTH)
    result = psjax.minimize(Problem([valley], 2), [1e7, 1], max_iterations=200)
    assert not result.success or result.fun < 1e-6


@pytest.mark.parametrize("hessian", ["exact", "bfgs", "finite-difference"])
def test_ftol_is_met_where_f_does_not_depend_on_a_translation(hessian):
    links = ElementGroup(lambda y: jnp.cosh(y[0] - y[1]), np.c_[:5, 1:6])
    result = psjax.minimize(Problem([links], 6), np.arange(6.0), hessian=hessian, ftol=1e-6)
    assert result.success and result.fun == pytest.approx(5)


def test_a_run_with_rows_resumes_to_a_finer_gtol(tmp_path):
    problem = of_two(lambda a, b: a**4 + (b - 3) ** 2, lambda a, b: b - 1, lower=None)
    for gtol in (1e-3, 1e-14):
        result = psjax.minimize(problem, [1, 0], gtol=gtol, checkpoint=tmp_path / "run")
        assert result.success and 4 * abs(result.x[0]) ** 3 <= gtol


def projection(rows, target, **options):
    n = len(target)
    squares = ElementGroup(lambda y, t: (y[0] - t) ** 2, np.arange(n)[:, None], params=target)
    return psjax.minimize(Problem([squares], n, constraints=rows), 0 * target, **options)


@pytest.mark.parametrize("limit", [1e4, 1e12])
@pytest.mark.parametrize("size", [-1, 1e-3, 1])
def test_wrong_multipliers_on_rows_far_from_their_limits(limit, size):
    rng = np.random.default_rng(0)
    rows = scipy.optimize.LinearConstraint(rng.normal(size=(4, 6)), ub=limit)
    target, multipliers = rng.normal(size=6), [size * rng.uniform(size=4)]
    result = projection(rows, target, multipliers=multipliers)
    assert result.success and result.nit <= 12
    assert_allclose(result.x, target, atol=1e-9)


def with_a_dependent_row():
    """Three equalities of rank 2, a target, and the nearest point that meets them."""
    rng = np.random.default_rng(0)
    a, x, target = rng.normal(size=(2, 5)), rng.normal(size=5), rng.normal(size=5)
    rows = np.r_[a, [0.3 * a[0] + 0.7 * a[1]]]
    nearest = target + np.linalg.pinv(a) @ a @ (x - target)
    return scipy.optimize.LinearConstraint(rows, rows @ x, rows @ x), target, nearest


def test_dependent_rows_in_single_precision():
    rows, target, nearest = with_a_dependent_row()
    result = jax.jit(lambda t: projection(rows, t))(target.astype(np.float32))
    assert result.success
    assert_allclose(result.x, nearest, atol=SINGLE)


def test_a_long_chain_of_rows_in_single_precision():
    """Minimize Σ (y − 1)² + u²/100 with y″ = u on a grid, where y is 0 at both ends."""
    m, h = 598, 1 / 600
    ends = np.isin(np.arange(2 * m + 2), [0, m + 1])
    misfits = ElementGroup(lambda y: h * (y[0] - 1) ** 2, np.c_[: m + 2])
    efforts = ElementGroup(lambda u: h * u[0] ** 2 / 100, np.c_[m + 2 : 2 * m + 2])
    reads = np.c_[:m, 1 : m + 1, 2 : m + 2, m + 2 : 2 * m + 2]
    rows = ConstraintGroup(lambda y: y[0] - 2 * y[1] + y[2] - h**2 * y[3], reads, lower=0, upper=0)
    problem = Problem([misfits, efforts], 2 * m + 2, fixed=ends, constraints=[rows])
    solve = jax.jit(lambda x0: psjax.minimize(problem, x0, max_iterations=40))
    result = solve(np.zeros(2 * m + 2, np.float32))
    second = (np.eye(m, k=-1) - 2 * np.eye(m) + np.eye(m, k=1)) / h**2
    exact = np.linalg.lstsq(np.r_[np.eye(m), second / 10], np.repeat([1.0, 0.0], m), rcond=None)[0]
    assert result.success
    assert_allclose(result.x[1 : m + 1], exact, atol=SINGLE)


@pytest.mark.parametrize("size", [1e12, 1e14, 1e16])
def test_huge_multipliers_that_cancel_do_not_hide_the_gradient(size):
    rows, target, nearest = with_a_dependent_row()
    result = projection(rows, target, multipliers=[size * np.array([0.3, 0.7, -1])])
    assert result.success
    assert_allclose(result.x, nearest, atol=1e-6)


def test_a_later_try_of_cg_on_a_noisy_gradient_does_not_end_a_run():
    """The condition number is 10¹⁹, and CG is tried again in the thirteenth solve."""
    case, t = psjax.problems.load("boundary_value", 100_000), np.linspace(0, 1, 100_000)
    bounds = case.problem.lower, case.problem.upper
    problem = Problem.from_function(FUNCTIONS["boundary_value"], case.x0, *bounds)
    result = psjax.minimize(problem, case.x0, max_iterations=20)
    assert result.success == np.allclose(result.x, 2 / (2 - t) - t - 1, rtol=0, atol=1e-4)
