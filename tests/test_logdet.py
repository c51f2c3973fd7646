"""`logdet` and the derivative of `result.hessian`, against dense JAX."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import psjax
from psjax import ConstraintGroup, ElementGroup, Problem, ResidualGroup, _ldl
from psjax._solvers import workspace

N = 7
EACH, CHAIN = np.c_[:N], np.c_[: N - 1, 1:N]
COUNTS = np.array([0.0, 2, 1, 5, 3, 0, 1])
THETA = np.array([0.3, -0.2, 0.5])
IS_FIRST = np.arange(N) == 0


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def poisson(u, count, theta):
    return jnp.exp(u[0] + theta[0]) - count * (u[0] + theta[0])


def spring(u, theta):
    return jnp.exp(theta[1]) * (u[1] - theta[2] * u[0]) ** 2 / 2


def chain(theta):
    return [
        ElementGroup(poisson, EACH, params=COUNTS, args=theta),
        ElementGroup(spring, CHAIN, args=theta),
    ]


def dense_chain(u, theta):
    terms = jax.vmap(poisson, (0, 0, None))(u[EACH], COUNTS, theta)
    return terms.sum() + jax.vmap(spring, (0, None))(u[CHAIN], theta).sum()


def dense_marginal(f, theta, n=N):
    """Newton's method is unrolled, and so differentiated step by step."""

    def newton(_, u):
        return u - jnp.linalg.solve(jax.hessian(f)(u, theta), jax.grad(f)(u, theta))

    u = jax.lax.fori_loop(0, 12, newton, jnp.zeros(n))
    return f(u, theta) + jnp.linalg.slogdet(jax.hessian(f)(u, theta))[1] / 2


def marginal(problem, x0=None, **options):
    mode = psjax.minimize(problem, np.zeros(problem.shape) if x0 is None else x0, **options)
    return mode.fun + psjax.logdet(mode.hessian) / 2


def with_transforms(theta):
    """The last element reads one variable twice."""
    pairs, transform = np.r_[CHAIN, [[2, 2]]], jnp.stack([-theta[2], 1])[None]
    springs = ElementGroup(lambda d: jnp.exp(theta[1]) * d[0] ** 2 / 2, pairs, transform=transform)
    return Problem([chain(theta)[0], springs], N)


def with_long_sum(theta):
    def outer(total):
        return jnp.exp(theta[2]) * jnp.log1p(total) ** 2

    return Problem([*chain(theta), ElementGroup(lambda u: jnp.exp(u[0]), EACH, outer=outer)], N)


MODELS = {
    "plain": (lambda theta: Problem(chain(theta), N), dense_chain, N),
    "transforms": (
        with_transforms,
        lambda u, theta: dense_chain(u, theta) + spring(u[np.array([2, 2])], theta),
        N,
    ),
    "long sum": (
        with_long_sum,
        lambda u, t: dense_chain(u, t) + jnp.exp(t[2]) * jnp.log1p(jnp.exp(u).sum()) ** 2,
        N,
    ),
    "fixed": (
        lambda theta: Problem(chain(theta), N, fixed=IS_FIRST),
        lambda u, theta: dense_chain(jnp.append(0, u), theta),
        N - 1,
    ),
    "on a bound": (
        lambda theta: Problem(chain(theta), N, jnp.where(IS_FIRST, 1 + theta[0], -jnp.inf)),
        lambda u, theta: dense_chain(jnp.append(1 + theta[0], u), theta),
        N - 1,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_laplace_approximation_and_its_gradient(name):
    build, f, n = MODELS[name]
    value, gradient = jax.jit(jax.value_and_grad(lambda t: dense_marginal(f, t, n)))(THETA)
    found = jax.jit(jax.value_and_grad(lambda theta: marginal(build(theta))))(THETA)
    assert_allclose([found[0], marginal(build(THETA))], value, rtol=1e-10)
    assert_allclose(found[1], gradient, rtol=1e-8)


def test_forward_mode_in_a_batch_whose_second_solve_fails():
    def of_theta(theta, limit):
        return marginal(Problem(chain(theta), N), max_iterations=limit, hessian="exact")

    def both(limit):
        return jax.jvp(lambda theta: of_theta(theta, limit), (THETA,), (THETA,))

    found = np.array(jax.vmap(both)(jnp.array([100, 1])))
    expected = jax.jvp(lambda theta: dense_marginal(dense_chain, theta), (THETA,), (THETA,))
    assert_allclose(found[:, 0], expected, rtol=1e-8)
    assert np.isnan(found[:, 1]).all()


@pytest.mark.parametrize("sums_first", [False, True])
def test_the_derivative_at_any_point(sums_first, monkeypatch):
    monkeypatch.setattr(workspace, "_SUMMED_FROM_ENTRIES", 0 if sums_first else np.inf)
    monkeypatch.setattr(workspace, "_kept", [])

    def ours(u, theta):
        return psjax.logdet(Problem(chain(theta), N, fixed=IS_FIRST).hessian(u))

    def dense(u, theta):
        return jnp.linalg.slogdet(jax.hessian(dense_chain)(u, theta)[1:, 1:])[1]

    found, expected = (jax.jit(jax.grad(f, (0, 1)))(COUNTS / 3, THETA) for f in (ours, dense))
    assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-10, atol=1e-14)


def quadratic(y, matrix):
    return y @ matrix @ y / 2


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from([3, 40, 400]))
def test_random_elements_in_wild_units(seed, n):
    rng = np.random.default_rng(seed)
    indices = np.r_[(np.arange(n)[:, None] + [0, 1, 2]) % n, rng.integers(n, size=(n, 3))]
    roots, units = rng.normal(size=(2 * n, 3, 3)), 10 ** rng.uniform(-8, 8, n)
    plain, dense, is_fixed = roots @ roots.mT + np.eye(3), np.zeros((n, n)), rng.random(n) < 0.2
    np.add.at(dense, (indices[:, :, None], indices[:, None]), plain)
    scaled = plain * units[indices][:, :, None] * units[indices][:, None]
    problem = Problem([ElementGroup(quadratic, indices, params=scaled)], n, fixed=is_fixed)
    free = np.flatnonzero(~is_fixed)
    expected = np.linalg.slogdet(dense[np.ix_(free, free)])[1] + 2 * np.log(units[free]).sum()
    assert psjax.logdet(problem.hessian(np.zeros(n))) == pytest.approx(expected, abs=1e-9)


def test_a_gauss_newton_matrix_has_its_own_derivative():
    times = np.linspace(0, 1, 9)

    def residuals(y, t):
        return y[0] * jnp.exp(-t * y[1] * times) - jnp.cos(2 * times)

    def of_fit(t):
        problem = Problem([ResidualGroup(residuals, [[0, 1]], args=t)], 2)
        fit = psjax.minimize(problem, np.ones(2), hessian="gauss-newton")
        slopes = jax.jacobian(residuals)(fit.x, t)
        return jnp.array([psjax.logdet(fit.hessian), jnp.linalg.slogdet(slopes.T @ slopes)[1]])

    for ours, dense in jax.jvp(of_fit, (1.5,), (1.0,)):
        assert_allclose(ours, dense, rtol=1e-9)


def test_on_a_sphere():
    """The Hessian of −aᵀx at its minimum is ‖a‖ times the identity."""

    def of_field(a):
        problem = Problem(
            [ElementGroup(lambda x: -x[0] @ a, [[0]])], (1, 3), manifold=psjax.Sphere()
        )
        return psjax.logdet(psjax.minimize(problem, np.eye(3)[:1]).hessian)

    value, gradient = jax.value_and_grad(of_field)(THETA)
    assert value == pytest.approx(np.log(THETA @ THETA))
    assert_allclose(gradient, 2 * THETA / (THETA @ THETA), rtol=1e-8)


@pytest.mark.parametrize("solver", ["auto", "pcg"])
def test_the_hessian_of_the_lagrangian_follows_the_multipliers(solver):
    """For −aᵀx with the row xᵀx = 1 it is ‖a‖ times the identity."""

    def product(a):
        row = ConstraintGroup(lambda x: x @ x - 1, [[0, 1, 2]])
        problem = Problem([ElementGroup(lambda x: -x @ a, [[0, 1, 2]])], 3, constraints=[row])
        result = psjax.minimize(problem, np.ones(3), solver=solver)
        with pytest.raises(TypeError, match="constraints"):
            psjax.logdet(result.hessian)
        return (result.hessian @ np.ones(3))[0]

    assert_allclose(jax.grad(product)(THETA), THETA / np.linalg.norm(THETA), rtol=1e-6)


def test_the_hessian_itself_has_derivatives_of_higher_order():
    def curvature(t):
        group = ElementGroup(lambda y: jnp.exp(y[0]) - t**3 * y[0], [[0]])
        return psjax.minimize(Problem([group], 1), np.zeros(1)).hessian.diagonal()[0]

    assert jax.hessian(curvature)(1.2) == pytest.approx(6 * 1.2)


def test_a_second_derivative_is_refused():
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.hessian(lambda theta: psjax.logdet(Problem(chain(theta), N).hessian(COUNTS)))(THETA)


def test_an_updated_hessian_has_a_value_but_no_derivative():
    result = psjax.minimize(Problem(chain(THETA), N), np.zeros(N), hessian="bfgs")
    expected = np.linalg.slogdet(result.hessian.to_scipy().toarray())[1]
    assert psjax.logdet(result.hessian) == pytest.approx(expected)
    with pytest.raises(TypeError, match="quasi-Newton"):
        jax.grad(lambda theta: marginal(Problem(chain(theta), N), hessian="bfgs"))(THETA)


def test_without_a_third_derivative_the_solution_still_has_its_first():
    def called(x):
        return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")

    def one_more(derivative):
        function = jax.custom_jvp(called)
        function.defjvp(lambda x, dx: (function(*x), derivative(*x) * dx[0]))
        return function

    exp = one_more(one_more(called))

    def solve(t):
        group = ElementGroup(lambda y: exp(y[0]) - t * y[0], [[0]])
        result = psjax.minimize(Problem([group], 1), np.zeros(1))
        return result.x[0], psjax.logdet(result.hessian)

    assert jax.grad(lambda t: solve(t)[0])(2.0) == pytest.approx(0.5)
    assert np.isnan(jax.grad(lambda t: solve(t)[1])(2.0))


@pytest.mark.parametrize("n", [5, 400])
@pytest.mark.parametrize("shift", [0.0, -0.1])
def test_a_matrix_that_is_not_positive_definite(n, shift):
    def of_shift(shift):
        def link(y, weight):
            return weight * (y[1] - y[0]) ** 2 + shift * y[0] ** 2

        group = ElementGroup(link, np.c_[: n - 1, 1:n], params=np.linspace(0.1, 3, n - 1))
        return psjax.logdet(Problem([group], n).hessian(np.zeros(n)))

    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        of_shift(shift)
    assert np.isnan(jax.jit(jax.value_and_grad(of_shift))(shift)).all()


def test_bad_input_is_named():
    problem = Problem(chain(THETA), N)
    result = psjax.minimize(problem, np.zeros(N), max_iterations=1)
    with pytest.raises(ValueError, match="did not converge"):
        psjax.logdet(result.hessian)
    with pytest.raises(TypeError, match=r"takes result\.hessian"):
        psjax.logdet(np.eye(2))
    with pytest.raises(ValueError, match="vmap"):
        psjax.logdet(jax.vmap(problem.hessian)(np.zeros((2, N))))


@pytest.fixture
def calls(monkeypatch):
    """The names of the analyses and factorizations, as they are made."""
    calls = []
    monkeypatch.setattr(workspace, "_kept", [])
    for name in ("analyse", "decompose_definite"):
        function = getattr(_ldl, name)
        counted = lambda *a, name=name, f=function, **k: calls.append(name) or f(*a, **k)  # noqa: E731
        monkeypatch.setattr(_ldl, name, counted)
    return calls


def test_the_analysis_and_the_last_factor_of_the_solve_serve(calls):
    @jax.jit
    def solve(theta):
        mode = psjax.minimize(Problem(chain(theta), N), np.zeros(N), solver="multifrontal")
        return psjax.logdet(mode.hessian), mode.stats.factorizations

    factorizations = int(jax.block_until_ready(solve(THETA))[1])
    assert calls.count("analyse") == 1 and calls.count("decompose_definite") <= factorizations


def long_chain(n=1001, extra=(), **options):
    counts = np.random.default_rng(0).poisson(2, n)
    groups = [
        ElementGroup(poisson, np.c_[:n], params=1.0 * counts, args=THETA),
        ElementGroup(spring, np.c_[: n - 1, 1:n], args=THETA),
    ]
    return Problem([*groups, *extra], n, **options)


def test_so_do_those_of_a_direct_solve(calls):
    mode = psjax.minimize(long_chain(), np.zeros(1001), solver="multifrontal")
    calls.clear()
    value = psjax.logdet(mode.hessian)
    assert not calls
    assert_allclose(value, np.linalg.slogdet(mode.hessian.to_scipy().toarray())[1], rtol=1e-12)


@pytest.mark.parametrize("hessian", ["auto", "bfgs", "sr1", "finite-difference"])
@pytest.mark.parametrize("n", [37, 1001])
def test_a_kept_factor_gives_the_value_of_a_new_one(hessian, n):
    """With padding, fixed variables, active bounds, residuals and a long sum."""
    extra = [
        ResidualGroup(lambda y: jnp.sin(y[0]) - y[1], np.c_[: n - 2, 2:n]),
        ElementGroup(lambda y: y[0], np.c_[:n], outer=lambda s: s**2 / n),
    ]
    problem = long_chain(n, extra, lower=0, fixed=np.arange(n) % 7 == 0)
    mode = psjax.minimize(problem, np.ones(n), hessian=hessian, solver="multifrontal")
    free = (mode.x > 0) & (np.arange(n) % 7 > 0)
    dense = mode.hessian.to_scipy().toarray()[free][:, free]
    assert_allclose(psjax.logdet(mode.hessian), np.linalg.slogdet(dense)[1], rtol=1e-10)


@pytest.mark.parametrize(("n", "weight"), [(1026, 1e12), (4098, 2e13)])
def test_neither_the_shift_nor_the_padding_of_a_solve_shows_at_a_stiff_last_spring(n, weight):
    weights = np.r_[np.ones(n - 2), weight]
    springs = ElementGroup(
        lambda u, w: w * (u[1] - u[0]) ** 2 / 2, np.c_[: n - 1, 1:n], params=weights
    )
    priors = ElementGroup(lambda u: (u[0] - 1) ** 2 / 2, np.c_[:n])
    mode = psjax.minimize(Problem([springs, priors], n), np.zeros(n), solver="multifrontal")
    held, exact = 1.0, 0.0  # Eliminating from the end, with springs in series, cancels nothing.
    for w in weights[::-1]:
        held, exact = 1 + held * w / (held + w), exact + np.log(held + w)
    exact = pytest.approx(exact + np.log(held), abs=5e-16 * weight)
    assert psjax.logdet(mode.hessian) == exact
    assert jax.jit(lambda: psjax.logdet(mode.hessian))() == exact


def test_the_factor_goes_with_its_result_or_at_the_next_solve():
    def solve():
        return psjax.minimize(long_chain(), np.zeros(1001), solver="multifrontal")

    def workspaces():
        gc.collect()
        return sum(type(each) is workspace.Workspace for each in gc.get_objects())

    results = [solve()]
    with_one = workspaces()
    results.append(solve())
    assert workspaces() == with_one
    results.clear()
    assert workspaces() == with_one - 1


@pytest.mark.parametrize("weight", [0.7, 0.9, 1.1, 1.3])
def test_the_rounding_of_many_terms_does_not_hide_a_flat_direction(weight):
    rng = np.random.default_rng(0)
    crossed = np.c_[rng.integers(5, size=70_000), rng.integers(5, 8, size=70_000)]
    problem = Problem([ElementGroup(lambda y: y.sum() ** 2 / weight, crossed)], 8)
    with pytest.raises(np.linalg.LinAlgError, match="prior"):
        psjax.logdet(problem.hessian(np.zeros(8)))


@pytest.mark.parametrize("power", [1.5, 2.5])
def test_infinite_derivatives_for_a_variable_on_its_bound(power):
    def solve(t):
        def element(y):
            return t * y[0] ** power + y[0] + t**3 * (y[1] - t) ** 2

        return psjax.minimize(Problem([ElementGroup(element, [[0, 1]])], 2, [0, None]), np.ones(2))

    def outputs(t):
        result = solve(t)
        return result.x[1], psjax.logdet(result.hessian)

    assert_allclose(jax.jacrev(outputs)(2.0), [1, 3 / 2])
