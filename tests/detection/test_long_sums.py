"""Functions of long sums, detected or written with `outer`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import logsumexp
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import derivatives as by_autodiff

import psjax
from psjax import ElementGroup, Problem

pytestmark = pytest.mark.filterwarnings("error::psjax.StructureWarning")

N = 400
DATA = np.random.default_rng(0).normal(size=N)
PAIRS = np.c_[np.arange(N - 1), np.arange(1, N)]


def derivatives(f, x):
    return by_autodiff(jax.tree_util.Partial(f), x)


def sparse(x):
    return jnp.sum((x - DATA) ** 2) + jnp.sum(jnp.diff(x) ** 4)


TERMS = {
    "mean of squares": lambda x: 100 * (jnp.mean(x**2) - 1) ** 2,
    "logsumexp": lambda x: 30 * logsumexp(x),
    "norm": lambda x: 9 * jnp.linalg.norm(x),
    "linear": lambda x: (jnp.sum(x) - 3) ** 4,
    "centred": lambda x: jnp.sum(jnp.cosh(x - jnp.mean(x))),
    "nested": lambda x: 50 * jnp.std(x) + jnp.sum(jax.nn.softmax(x) * DATA),
    "ratio": lambda x: jnp.sum(jnp.diff(x) ** 2) / (1 + jnp.sum(x**2 + x)) ** 2,
    "by column": lambda x: jnp.sum((jnp.sum(x.reshape(-1, 5) ** 2, axis=0) - 20) ** 2),
}


def minimum(f, x0, lower=None):
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(f))
        options = {"ftol": 0, "gtol": 1e-9, "maxiter": 9999}
        bounds = [(lower, None)] * len(x0)
        return scipy.optimize.minimize(both, x0, jac=True, bounds=bounds, options=options)


@pytest.mark.parametrize("name", TERMS)
def test_a_detected_sum_has_the_hessian_and_the_minimum_of_the_function(name):
    def f(x):
        return sparse(x) + TERMS[name](x)

    x = DATA[::-1] / 2
    problem = Problem.from_function(f, x, lower=-1)
    value, gradient, dense = derivatives(f, x)
    assert_allclose(problem.value(x), value, rtol=1e-12)
    assert_allclose(problem.value_and_grad(x)[1], gradient, atol=1e-8, rtol=1e-11)
    hessian = problem.hessian(x)
    assert_allclose(hessian @ DATA, dense @ DATA, atol=1e-7, rtol=1e-10)
    assert_allclose(hessian.to_scipy().toarray(), dense, atol=1e-8)
    assert_allclose(hessian.diagonal(), np.diag(dense), atol=1e-8)
    factor = psjax.ldl(hessian)
    assert factor.nnz < 20 * N
    assert_allclose(dense @ factor.solve(DATA), DATA, atol=1e-8)
    assert_allclose(factor.slogdet(), np.linalg.slogdet(dense))

    # Where the problem is not convex, a rounding error can change the count by a third.
    results = [psjax.minimize(problem, x + k * 1e-14, solver="multifrontal") for k in range(3)]
    assert all(each.success for each in results) and np.median([r.nit for r in results]) < 40
    assert_allclose([each.fun for each in results], minimum(f, x, -1).fun, rtol=1e-9)


def moments(y, weight):
    return weight * jnp.array([(y[1] - y[0]) ** 2, y[0] ** 2])


def penalty(sums):
    return 5 * (sums[0] / sums[1] - 0.5) ** 2 + jnp.log(sums[1])


def near(y, target):
    return (y[0] - target) ** 2


def written(weights=None):
    weights = np.ones(N - 1) if weights is None else weights
    groups = [
        ElementGroup(near, np.arange(N)[:, None], params=DATA),
        ElementGroup(moments, PAIRS, params=weights, outer=lambda s: 40 * penalty(s)),
    ]
    return Problem(groups, N)


def plain(x, weights=1.0):
    sums = jnp.array([jnp.sum(weights * jnp.diff(x) ** 2), jnp.sum(weights * x[:-1] ** 2)])
    return jnp.sum((x - DATA) ** 2) + 40 * penalty(sums)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "pcg-band"},
        {"solver": "pcg-factor"},
        {"hessian": "sr1", "solver": "multifrontal"},
        {"hessian": "finite-difference", "solver": "cg"},
        {"preset": "sbmin", "solver": "multifrontal"},
    ],
    ids=str,
)
def test_an_outer_function_under_every_kind_of_method(options):
    result = psjax.minimize(written(), DATA, **options)
    assert result.success
    assert_allclose(result.x, minimum(plain, DATA).x, atol=1e-5)


def test_derivatives_of_a_solution_pass_through_an_outer_function(x64):
    def loss(weights):
        return psjax.minimize(written(weights), DATA, solver="pcg", gtol=1e-10).x @ DATA

    x, ones = psjax.minimize(written(), DATA, gtol=1e-10).x, np.ones(N - 1)
    response = np.linalg.solve(derivatives(plain, x)[2], DATA)
    expected = -jax.grad(lambda w: jax.grad(plain)(x, w) @ response)(ones)
    assert_allclose(jax.grad(loss)(ones), expected, atol=1e-7)


@pytest.mark.parametrize("curvature", [0, -1e-2], ids=["singular", "indefinite"])
def test_the_sparse_part_need_not_be_definite(curvature, compiled):
    n, pairs = 300, PAIRS[:299]
    groups = [
        ElementGroup(lambda y: 500 * (y[1] - y[0]) ** 2 + curvature * y[0] ** 2 + y[1], pairs),
        ElementGroup(lambda y: y[0], np.arange(n)[:, None], outer=lambda s: s**2),
    ]
    result = psjax.minimize(Problem(groups, n), np.zeros(n), solver="multifrontal")
    dense = derivatives(
        lambda x: jnp.sum(500 * jnp.diff(x) ** 2 + curvature * x[:-1] ** 2) + x.sum() ** 2,
        result.x,
    )[2]
    assert result.success and result.nit <= 3
    assert_allclose(dense @ result.x, -1.0 * (np.arange(n) > 0), atol=1e-7)
    assert_allclose(result.hess_inv.diagonal(), np.diag(np.linalg.inv(dense)), rtol=1e-6)


def test_a_saddle_point_of_the_outer_function_is_left():
    """At the origin only the sum's own direction has negative curvature."""
    variables = np.arange(N)[:, None]
    groups = [
        ElementGroup(lambda y: y[0] ** 2, variables),
        ElementGroup(lambda y: y[0], variables, outer=lambda s: (s**2 - 1) ** 2),
    ]
    factor = psjax.ldl(hessian := Problem(groups, N).hessian(np.zeros(N)))
    direction = factor.negative_curvature()
    assert factor.inertia == (N - 1, 1, 0) and direction @ (hessian @ direction) < 0
    for solver in ("multifrontal", "pcg"):
        result = psjax.minimize(Problem(groups, N), np.zeros(N), solver=solver)
        assert result.success and result.x.sum() ** 2 == pytest.approx(1 - 1 / (2 * N))


def test_a_strong_penalty_leaves_the_factor_sparse():
    n = 20_000
    problem = Problem.from_function(
        lambda x: jnp.sum(jnp.diff(x) ** 2) + jnp.sum(x**2) + 1e9 * (jnp.sum(x**2) - n) ** 2,
        np.ones(n),
    )
    assert psjax.ldl(problem.hessian(np.ones(n))).nnz < 8 * n


def test_a_checkpoint_keeps_the_updated_matrices_under_the_sums(compiled, tmp_path):
    whole = psjax.minimize(written(), DATA, hessian="sr1", solver="pcg")
    for limit in (3, 100):
        options = {"checkpoint": tmp_path / "run", "max_iterations": limit}
        resumed = psjax.minimize(written(), DATA, hessian="sr1", solver="pcg", **options)
    assert whole.nit > 3
    assert_array_equal(resumed.history.fun, whole.history.fun)


def test_the_groups_of_a_detected_sum_can_be_pickled_and_used_again():
    problem = Problem.from_function(TERMS["logsumexp"], DATA)
    (group,) = pickle.loads(pickle.dumps(problem)).groups
    again = Problem([ElementGroup(group.fn, group.indices)], N)
    assert again.value(DATA) == pytest.approx(30 * scipy.special.logsumexp(DATA))


@pytest.mark.parametrize(
    ("fn", "outer", "error", "words"),
    [
        (jnp.sum, 3, TypeError, "outer must be a function"),
        (jnp.sin, jnp.sin, ValueError, r"outer: the function must return a scalar"),
        (lambda y: jnp.zeros(99), jnp.sum, ValueError, "at most 32 entries"),
    ],
)
def test_bad_outer_functions(fn, outer, error, words):
    with pytest.raises(error, match=words):
        Problem([ElementGroup(fn, PAIRS, outer=outer)], N)
