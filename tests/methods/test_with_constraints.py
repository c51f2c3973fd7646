"""Both methods for constraints, against closed forms, published values and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import psjax
from psjax import ConstraintGroup, ElementGroup, Problem
from psjax._api.problem import objective_of
from psjax._kernels.tracing import DOUBLE, with_dtype
from psjax._solvers import kkt

both = pytest.mark.parametrize("solver", ["auto", "pcg"])
EACH = np.arange(6)[:, None]
TARGET = np.array([0.9, -0.4, 0.3, 0.1, 0.7, -1.0])


def misfit(y, target):
    return (y[0] - target) ** 2 / 2


def first(y):
    return y[0]


def squared(y):
    return jnp.sum(y**2)


def nearest(constraints, lower=None, upper=None, target=TARGET):
    fit = ElementGroup(misfit, EACH, params=target)
    return Problem([fit], 6, lower, upper, constraints=constraints)


def total(lower, upper, fn=first):
    return ConstraintGroup(fn, EACH, rows=np.zeros(6, int), lower=lower, upper=upper, name="total")


@both
def test_the_projection_onto_a_simplex(solver):
    result = psjax.minimize(nearest([total(1, 1)], lower=0), np.zeros(6), solver=solver)
    shift = scipy.optimize.brentq(lambda t: np.maximum(TARGET - t, 0).sum() - 1, -2, 2)
    assert result.success and result.constraint_violation <= 1e-8
    assert_allclose(result.x, np.maximum(TARGET - shift, 0), atol=2e-6)
    assert_allclose(result.multipliers[0], [shift], atol=1e-6)
    assert_allclose(result.jac, result.x - TARGET, atol=1e-12)
    assert result.history.constraint_violation[-1] == result.constraint_violation


@both
@pytest.mark.parametrize(("lower", "upper"), [(None, 1), (4, None), (1, 4), (1, 1), (None, None)])
def test_each_kind_of_limit_gives_the_multiplier_its_sign(solver, lower, upper):
    result = psjax.minimize(nearest([total(lower, upper, squared)]), np.ones(6), solver=solver)
    length = np.linalg.norm(TARGET)
    radius = np.clip(length**2, lower, upper) ** 0.5
    multiplier = (length / radius - 1) / 2
    assert result.success
    assert_allclose(result.x, TARGET * radius / length, atol=1e-7)
    assert_allclose(result.multipliers[0], [multiplier], atol=1e-7)
    assert_allclose(
        result.hessian.to_scipy().toarray(), (1 + 2 * multiplier) * np.eye(6), atol=1e-6
    )


def curved(y, a):
    return jnp.stack([a[0] * y[0] + a[1] * y[1] ** 2 + y[2], jnp.exp(y[0]) + a[2] * y[2]])


@both
@settings(max_examples=12, deadline=None)
@given(seed=st.integers(0, 10**6))
def test_success_means_that_the_conditions_hold(solver, seed):
    rng = np.random.default_rng(seed)
    reads, rows = rng.integers(6, size=(4, 3)), np.array([0, 1, 1, 0])
    a, inside, target = rng.normal(size=(4, 3)), rng.uniform(-0.5, 0.5, 6), rng.normal(size=6)

    def c(x):
        return jax.ops.segment_sum(jax.vmap(curved)(x[reads], a), rows, 2)

    with jax.enable_x64():
        at_inside = np.asarray(c(inside))
    lower, upper = at_inside - [[0, 0.1], [np.inf, 0.2]], at_inside + [[0, 0.1], [0, np.inf]]
    group = ConstraintGroup(curved, reads, rows=rows, params=a, lower=lower, upper=upper)
    result = psjax.minimize(nearest([group], -1, 1, target), inside, solver=solver)
    with jax.enable_x64():
        values, pull_back = jax.vjp(c, result.x)
        values, force = np.asarray(values), np.asarray(pull_back(result.multipliers[0])[0])
    assert result.success
    assert ((lower - 1e-7 <= values) & (values <= upper + 1e-7)).all()
    assert_allclose(np.clip(target - force, -1, 1), result.x, atol=1e-6)
    assert_allclose(np.clip(values + result.multipliers[0], lower, upper), values, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "n", "published", "digits"),
    [
        ("rocket", 4 * 201 + 1, -1.01283, 5),
        ("steering", 5 * 201 + 1, 0.554577, 5),
        ("chain", 801, 5.06848, 5),
        ("electrons", 3 * 12, 49.165253, 7),
        ("heating", 2 * 101**2, 0.0621615, 4),
    ],
)
def test_published_minima(name, n, published, digits):
    case = psjax.problems.load(name, n)
    result = psjax.minimize(case.problem, case.x0)
    assert result.success and result.nit < 60
    assert_allclose(result.fun, published, rtol=10.0**-digits)


@pytest.mark.parametrize(("name", "n"), [("network", 72), ("plastic", 64)])
def test_the_methods_and_models_agree_on_a_convex_problem(name, n):
    case = psjax.problems.load(name, n)
    options = {}, {"solver": "pcg"}, {"hessian": "bfgs"}, {"hessian": "sr1"}
    results = [psjax.minimize(case.problem, case.x0, **each) for each in options]
    assert all(result.success for result in results)
    assert_allclose([result.x for result in results], [results[0].x] * 4, atol=1e-4)


@both
def test_a_row_that_is_given_twice(solver):
    result = psjax.minimize(nearest([total(1, 1), total(1, 1)]), np.zeros(6), solver=solver)
    shift = (TARGET.sum() - 1) / 6
    assert result.success
    assert_allclose(result.x, TARGET - shift, atol=1e-7)
    assert_allclose(sum(result.multipliers), [shift], atol=1e-7)


@both
@pytest.mark.parametrize(
    ("constraints", "upper", "named"),
    [
        ([total(7, None)], 1, "constraint 'total', row 0, is 1 below its lower limit"),
        ([total(1, 1), total(2, 2)], None, "is 0.5 above its upper limit"),
        ([total(None, -1, squared)], None, "row 0, is 1 above its upper limit"),
    ],
)
def test_an_infeasible_problem_names_its_worst_rows(solver, constraints, upper, named):
    result = psjax.minimize(nearest(constraints, upper=upper), np.full(6, 0.3), solver=solver)
    assert result.status == "infeasible" and not result.success
    assert named in result.message


def test_the_way_back_from_where_line_searches_are_known_to_fail():
    """The example of Wächter and Biegler (2000)."""
    rows = ConstraintGroup(lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], [[0, 1, 2]])
    problem = Problem([ElementGroup(first, [[0]])], 3, [None, 0, 0], constraints=[rows])
    result = psjax.minimize(problem, [-2, 3, 1])
    assert result.success
    assert_allclose(result.x, [1, 0, 0.5], atol=1e-6)


@both
@pytest.mark.parametrize("start", [np.zeros(6), -TARGET / np.linalg.norm(TARGET)])
def test_a_start_with_no_slope_or_at_the_maximum_is_left(solver, start):
    result = psjax.minimize(nearest([total(1, 1, squared)]), start, solver=solver)
    assert result.success
    assert_allclose(result.x, TARGET / np.linalg.norm(TARGET), atol=1e-6)


def test_an_unbounded_problem_says_so():
    same = ConstraintGroup(first, [[0, 1]], transform=[[1, -1]])
    problem = Problem([ElementGroup(first, [[0]])], 2, constraints=[same])
    assert psjax.minimize(problem, np.ones(2)).status == "unbounded"
    assert not psjax.minimize(problem, np.ones(2), solver="pcg").success


@both
@pytest.mark.parametrize(
    ("f", "x", "c"), [(1e-12, 1, 1), (1e12, 1, 1e-9), (1, 1e-6, 1e9), (1, 1e6, 1)]
)
def test_the_answer_does_not_depend_on_the_units(solver, f, x, c):
    fit = ElementGroup(lambda y, t: f * misfit(y / x, t), EACH, params=TARGET)
    ball = total(None, c, lambda y: c * squared(y / x))
    problem = Problem([fit], 6, lower=0, constraints=[ball])
    result = psjax.minimize(problem, np.full(6, x), solver=solver)
    positive = np.maximum(TARGET, 0)
    assert result.success
    assert_allclose(result.x / x, positive / np.linalg.norm(positive), atol=1e-6)


@both
def test_nothing_is_evaluated_outside_the_bounds(solver):
    seen = []

    def watched(y):
        jax.debug.callback(lambda y: seen.append(np.asarray(y).min()), y)
        return y[0]

    result = psjax.minimize(nearest([total(1, 1, watched)], 0.1), -np.ones(6), solver=solver)
    assert result.success
    assert len(seen) > 10 and min(seen) >= np.float32(0.1) - 1e-8


@both
def test_a_result_is_a_better_start(solver):
    case = psjax.problems.load("plastic", 64)
    cold = psjax.minimize(case.problem, case.x0, solver=solver)
    warm = psjax.minimize(case.problem, cold, solver=solver)
    assert warm.success and warm.nit < 0.7 * cold.nit


@both
def test_a_warm_start_stays_at_a_minimum_where_the_lagrangian_is_not_convex(solver):
    """Two wells along a line, on a ridge. The start is at the bottom of the shallower well."""
    wells = ElementGroup(lambda y: (y[0] ** 2 - 1) ** 2 + y[0] / 2, [[0]])
    ridge = ElementGroup(lambda y: jnp.polyval(np.array([1, 0, -40, 1, 0]), y[1] - y[0]), [[0, 1]])
    line = ConstraintGroup(lambda y: y[1] - y[0], [[0, 1]])
    problem, bottom = (
        Problem([wells, ridge], 2, constraints=[line]),
        np.roots([4, 0, -4, 0.5]).max(),
    )
    result = psjax.minimize(problem, np.full(2, bottom), multipliers=-np.ones(1), solver=solver)
    assert result.success and (result.history.constraint_violation < 1e-6).all()
    assert_allclose(result.x, bottom, rtol=1e-7)


def test_a_function_of_a_long_sum_under_constraints():
    norm = ElementGroup(lambda y, t: (y[0] - t) ** 2, EACH, params=TARGET, outer=jnp.sqrt)
    result = psjax.minimize(Problem([norm], 6, constraints=[total(4, 4)]), np.zeros(6))
    assert result.success
    assert_allclose(result.x, TARGET + (4 - TARGET.sum()) / 6, atol=1e-7)


@settings(max_examples=6, deadline=None)
@given(seed=st.integers(0, 10**6))
def test_the_zeros_that_are_left_out_are_zeros(seed):
    rng = np.random.default_rng(seed)
    reads, transform = rng.integers(6, size=(4, 4)), rng.integers(-1, 2, (3, 4))
    a, x, multipliers = rng.normal(size=(4, 3)), rng.normal(size=6), rng.normal(size=8)
    problem = nearest([ConstraintGroup(curved, reads, params=a, transform=transform)])

    def lagrangian(v):
        c = jax.vmap(curved)(v[reads] @ transform.T, a)
        return jnp.sum((v[:6] - TARGET) ** 2) / 2 + v[6:] @ c.ravel()

    @jax.jit
    def entries_at(x, multipliers):
        matrices = p.lagrangian(multipliers).element_hessians(x)
        return kkt.entries_at(p, matrices, p.constraints.as_written(x))

    with jax.enable_x64():
        p = with_dtype(objective_of(problem, DOUBLE, x), DOUBLE)
        entries = entries_at(x, multipliers)
        expected = jax.jit(jax.hessian(lagrangian))(np.r_[x, multipliers])
    places, found = kkt.pattern_of(p).sparsity.coordinates(), np.zeros((14, 14))
    np.add.at(found, (np.maximum(*places), np.minimum(*places)), np.asarray(entries))
    assert_allclose(found, np.tril(expected), atol=1e-10)


@pytest.mark.parametrize("n", [101, 501, 2001, 20_001])
def test_a_huge_shift_does_not_lead_the_chain_off_its_length(n):
    """Its energy has no lower bound there. The value is that of the catenary."""
    case = psjax.problems.load("chain", n)
    result = psjax.minimize(case.problem, case.x0, max_iterations=30)
    assert result.success and result.fun == pytest.approx(5.06848, abs=1e-4)


@pytest.mark.parametrize("hessian", ["exact", "sr1"])
def test_a_rope_encloses_most_as_an_arc(hessian):
    """One row balances all the elements, so its multiplier is thousands of times their forces."""
    t, pairs = np.linspace(0, 1, 5001), np.c_[:5000, 1:5001]
    area = ElementGroup(lambda y: -y.mean() / 5000, pairs)
    rope = ConstraintGroup(
        lambda y: jnp.hypot(1 / 5000, y[1] - y[0]), pairs, rows=[0] * 5000, lower=1.3, upper=1.3
    )
    problem = Problem([area], 5001, fixed=t % 1 == 0, constraints=[rope])
    result = psjax.minimize(problem, t * (1 - t), hessian=hessian, max_iterations=60)
    radius = scipy.optimize.brentq(lambda r: 2 * r * np.sin(0.65 / r) - 1, 0.4, 1)
    assert result.success and result.multipliers[0] == pytest.approx(radius, rel=1e-5)


def test_rows_whose_gradients_become_dependent_at_the_solution():
    """Boggs and Tolle's eighth problem. The shift and the multipliers could feed each other."""
    rows = ConstraintGroup(
        lambda x: jnp.stack([x[0] - x[3] ** 2 + x[1] ** 2, x[0] ** 2 + x[1] ** 2 - x[4] ** 2]) - 1,
        [range(5)],
    )
    problem = Problem([ElementGroup(lambda x: x @ x, [range(3)])], 5, constraints=[rows])
    result = psjax.minimize(problem, [1, 1, 1, 0, 0])
    assert result.success and result.fun == pytest.approx(1)


@both
@pytest.mark.parametrize(
    ("f", "expected"),
    [(lambda a: (a / 1e8 - 1) ** 2, 1e8), (lambda a: (jnp.log(a) - 20) ** 2, np.exp(20))],
)
def test_a_variable_that_outgrows_its_unit_is_not_taken_to_have_converged(solver, f, expected):
    group = ElementGroup(lambda y: f(y[0]) + y[1] ** 2, [[0, 1]])
    idle = ConstraintGroup(lambda y: y[0], [[1]], lower=-1, upper=1)
    result = psjax.minimize(
        Problem([group], 2, [1, None], constraints=[idle]), [2, 0.5], solver=solver
    )
    assert result.success and result.x[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", [2, 16, 30, 33, 39])
def test_a_run_with_outgrown_variables_ends_soon_after_it_is_solved(seed):
    """The least change to a table of counts that raises some cells and keeps its totals right."""
    rng, shape = np.random.default_rng(seed), (7, 7, 7)
    cells = np.pad(np.round(1e3 * rng.lognormal(0, 3, shape) * (rng.random(shape) < 0.3)), (0, 1))
    table, numbers = cells.copy(), np.arange(cells.size).reshape(cells.shape)
    for axis in range(3):
        np.moveaxis(table, axis, 0)[-1] = table.sum(axis)
    lines = np.vstack([np.moveaxis(numbers, axis, -1).reshape(-1, 8) for axis in range(3)])
    is_raised = (rng.random(cells.shape) < 0.3) & (cells > 0)
    lower, weights = np.where(is_raised, 0.2, -1) * table, 1 / np.maximum(table.ravel(), 1)
    cost = ElementGroup(lambda y, w: w * y[0] ** 2, numbers.reshape(-1, 1), params=weights)
    totals = ConstraintGroup(lambda y: y[:-1].sum() - y[-1], lines)
    problem = Problem([cost], table.size, lower.ravel(), 1e8, constraints=[totals])
    result = psjax.minimize(problem, np.zeros(table.size))
    assert result.success and result.nit <= 18

    # By weak duality, the least value of the Lagrangian in the box is a lower bound for f.
    forces = np.zeros(table.size)
    np.add.at(forces, lines, np.outer(result.multipliers[0], [1] * 7 + [-1]))
    y = np.clip(-forces / (2 * weights), lower.ravel(), 1e8)
    assert result.fun == pytest.approx(weights @ y**2 + forces @ y, rel=1e-10)


def test_a_row_without_any_slope_is_left_or_found_infeasible():
    norm = ElementGroup(lambda y: y @ y, [[0, 1]])
    circle = ConstraintGroup(lambda y: y @ y - 1, [[0, 1]])
    assert psjax.minimize(Problem([norm], 2, constraints=[circle]), [0, 0]).fun == pytest.approx(1)
    held = Problem([norm], 2, fixed=[True, False], constraints=[ConstraintGroup(jnp.sum, [[0]])])
    assert psjax.minimize(held, [0.5, 1]).status == "infeasible"


def test_a_constraint_may_be_a_constant():
    always = {"type": "ineq", "fun": lambda x: 1.0}
    problem = Problem.from_function(lambda x: x @ x, np.ones(25), constraints=always)
    assert_allclose(psjax.minimize(problem, np.ones(25)).x, 0, atol=1e-6)
