import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose
from support.plain_functions import FUNCTIONS

import psjax
from psjax import Problem, StructureWarning

pytestmark = pytest.mark.filterwarnings("error::psjax.StructureWarning")

RNG = np.random.default_rng(0)
EDGES = np.array([RNG.choice(12, 2, replace=False) for _ in range(30)])
LENGTHS, IMAGE = RNG.uniform(1, 2, 30), RNG.normal(size=(6, 6))
BANDED = np.eye(36) * 2 - np.eye(36, k=1)
TRIANGLES = np.array([RNG.choice(12, 3, replace=False) for _ in range(9)])


@jax.custom_jvp
def safe_norm(v):
    return jnp.sqrt(jnp.sum(v**2, axis=-1))


@safe_norm.defjvp
def safe_norm_jvp(primals, tangents):
    norm = safe_norm(*primals)
    return norm, jnp.sum(primals[0] * tangents[0], axis=-1) / jnp.where(norm > 0, norm, 1)


@jax.custom_vjp
def rounded_cube(x):
    """Its body has another derivative than its rule."""
    return jax.lax.stop_gradient(x) ** 3


rounded_cube.defvjp(lambda x: (rounded_cube(x), x), lambda x, g: (3 * x**2 * g,))


def in_a_loop(x):
    total = 0.0
    for i in range(len(x) - 1):
        total = total + (i + 1) * jnp.cos(x[i] * x[i + 1])
    return total


def with_boundary(u):
    u = jnp.zeros((8, 8)).at[1:-1, 1:-1].set(u).at[0].set(1.0)
    return jnp.sum(jnp.diff(u, axis=0) ** 4) + jnp.sum(jnp.diff(u, axis=1) ** 4)


def springs(x):
    return jnp.sum((jnp.linalg.norm(x[EDGES[:, 0]] - x[EDGES[:, 1]], axis=1) - LENGTHS) ** 2)


def areas(x):
    def energy(corners):
        f = corners[1:] - corners[0]
        return jnp.sum(f**2) + jnp.cos(jnp.linalg.det(f))

    return jax.vmap(energy)(x[TRIANGLES]).sum()


def scanned(x):
    return jax.lax.scan(lambda c, v: ((v, c[1] + jnp.sin(c[0] * v)), None), (x[0], 0.0), x[1:])[0][
        1
    ]


def counted(x):
    return jax.lax.fori_loop(1, len(x), lambda i, total: total - jnp.cos(i * x[i] * x[i - 1]), 0.0)


def handed_back(x):
    """The carry holds the two values before, and the loop runs backwards."""

    def turn(carry, v):
        return (v, carry[0]), (v - 2 * carry[0] + carry[1]) ** 4

    return (jax.lax.scan(turn, (0.0, 1.0), x, reverse=True)[1] * np.arange(len(x))).sum()


def substeps(x):
    """A short recurrence, for all pairs at once."""
    ends = jax.lax.fori_loop(0, 3, lambda _, v: v + jnp.sin(v) / 3, x[:-1])
    return jnp.sum((ends - x[1:]) ** 2)


def with_matrix(convert, product=lambda m, x: m @ x):
    def f(x):
        with jax.ensure_compile_time_eval():
            matrix = convert(BANDED)
        return jnp.linalg.norm(product(matrix, x) - 1) ** 2

    return f


# Each function, the shape of x, and the most groups, variables and internal variables expected.
CASES = {
    "arrow": (lambda x: jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4), 36, 1, 3, 1),
    "loop": (in_a_loop, 36, 1, 2, 2),
    "scan": (scanned, 36, 1, 2, 2),
    "counter": (counted, 36, 1, 2, 2),
    "delay": (handed_back, 36, 2, 3, 1),
    "map": (lambda x: jax.lax.map(jnp.prod, x).sum(), (18, 2), 1, 2, 2),
    "substeps": (substeps, 36, 1, 2, 2),
    "BCOO": (with_matrix(lambda a: BCOO.fromdense(a, nse=99)), 36, 1, 2, 1),
    "BCSR": (with_matrix(lambda a: BCSR.fromdense(a, nse=99)), (36, 2), 1, 2, 1),
    "BCOO on the right": (with_matrix(BCOO.fromdense, lambda m, x: x @ m), (2, 36), 1, 2, 1),
    "BCOO by rows": (with_matrix(lambda a: BCOO.fromdense(a, n_batch=1)), 36, 1, 2, 1),
    "boundary": (with_boundary, (6, 6), 2, 2, 1),
    "roll": (
        lambda u: jnp.mean(jnp.hypot(jnp.roll(u, 1, 0) - u, jnp.roll(u, -1, 1).T.T - u)),
        (6, 6),
        1,
        3,
        2,
    ),
    "pad": (lambda x: jnp.cosh(jnp.diff(jnp.pad(x, 1, constant_values=2.0))).sum(), 36, 1, 2, 1),
    "concatenate": (
        lambda x: jnp.sum(jnp.concatenate([x[::-1] * x, jnp.ones(2), x]) ** 3),
        36,
        3,
        2,
        2,
    ),
    "coefficients": (lambda u: jnp.vdot(IMAGE**2, (u - IMAGE) ** 2) / 7, (6, 6), 1, 1, 1),
    "matrix": (lambda x: x @ BANDED @ x + jnp.sum(jnp.tanh(BANDED @ x)), 36, 2, 3, 2),
    "where": (
        lambda x: jnp.where(
            jnp.diff(x) > 0, jnp.diff(x) ** 2, jnp.where(LENGTHS[0] > 0, -(x[1:] ** 3), 0)
        ).sum(),
        36,
        1,
        2,
        2,
    ),
    "mask": (lambda u: jnp.where(IMAGE > 0, u**4, jnp.exp(u)).sum(), (6, 6), 2, 1, 1),
    "springs": (springs, (12, 3), 1, 6, 3),
    "areas": (jax.jit(areas), (12, 2), 1, 6, 4),
    "short maximum": (
        lambda x: jnp.sum(x.reshape(-1, 3).max(axis=1) * x.reshape(-1, 3).prod(axis=1)),
        36,
        1,
        3,
        3,
    ),
    "segment sum": (lambda x: jnp.sum(jax.ops.segment_sum(x, EDGES[:, 0], 12) ** 4), 30, 2, 8, 1),
    "convolution": (
        lambda x: jnp.sum(jnp.convolve(x, jnp.array([1.0, -2, 1]), "same") ** 4),
        36,
        1,
        3,
        1,
    ),
    "softplus": (lambda x: jax.nn.softplus(jnp.diff(x)).sum() + jax.nn.relu(x).sum(), 36, 2, 2, 1),
    "custom_jvp": (lambda x: safe_norm(jnp.diff(x, axis=0)).sum(), (12, 3), 1, 6, 3),
    "custom_vjp": (lambda x: rounded_cube(jnp.diff(x)).sum(), 36, 1, 2, 1),
    "cond": (
        lambda x: jax.lax.cond(
            x[0] > -9, lambda v: v[0] * v[1], lambda v: jnp.sqrt(-9 - v[0]), x[:2]
        ),
        36,
        1,
        2,
        2,
    ),
    "long linear form": (lambda x: jnp.sum(x) ** 4 + jnp.sum(x**2), 36, 2, 36, 1),
    "linear": (lambda x: 3 + x.sum(), (2, 3, 2), 1, 1, 1),
    "constant": (lambda x: 3.0, 14, 1, 1, 1),
    "scalar": (lambda x: (x - 2) ** 4, (), 1, 1, 1),
}


def assert_same_derivatives(problem, f, x):
    def real(x):
        return jnp.asarray(f(x), float)

    with jax.enable_x64(True):
        value, gradient, dense = jax.jit(
            lambda x: (real(x), jax.grad(real)(x), jax.jacrev(jax.grad(real))(x))
        )(x)
    found = problem.value_and_grad(x)
    assert_allclose(found[0], value, rtol=1e-12)
    assert_allclose(found[1], gradient, atol=1e-9)
    assert_allclose(
        problem.hessian(x) @ np.eye(x.size), np.reshape(dense, (x.size, x.size)), atol=1e-9
    )


@pytest.mark.parametrize("name", CASES)
def test_small_elements_with_the_functions_derivatives(name):
    f, shape, groups, variables, internal = CASES[name]
    rng = np.random.default_rng(1)
    problem = Problem.from_function(f, rng.normal(size=shape))
    assert len(problem.groups) <= groups, problem
    assert max(u.elemental for u in (group._incidence for group in problem.groups)) <= variables, (
        problem
    )
    assert max(u.internal for u in (group._incidence for group in problem.groups)) <= internal, (
        problem
    )
    assert_same_derivatives(pickle.loads(pickle.dumps(problem)), f, rng.normal(size=shape))


def test_a_custom_rule_holds_where_the_body_has_no_derivative():
    problem = Problem.from_function(CASES["custom_jvp"][0], RNG.normal(size=(12, 3)))
    assert not problem.value_and_grad(np.zeros((12, 3)))[1].any()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_reports_problems_are_no_denser_than_their_explicit_groups(name):
    case = psjax.problems.load(name, 36)
    problem = Problem.from_function(
        FUNCTIONS[name], case.x0, case.problem.lower, case.problem.upper
    )
    x = case.x0 + np.random.default_rng(0).uniform(0, 0.1, 36)
    found, explicit = problem.hessian(x).to_scipy(), case.problem.hessian(x).to_scipy()
    assert_allclose(found.toarray(), explicit.toarray(), rtol=1e-11, atol=1e-9)
    assert set(zip(*found.tocoo().coords, strict=True)) <= set(
        zip(*explicit.tocoo().coords, strict=True)
    )


def test_a_large_grid_keeps_its_boundary_apart_so_that_the_interior_shares_a_transform():
    problem = Problem.from_function(
        lambda u: jnp.sum(jnp.diff(jnp.pad(u, 1), axis=0) ** 4), np.ones((60, 60))
    )
    largest = max(problem.groups, key=len)
    assert len(largest) == 59 * 60 and largest.transform.shape == (1, 2)


@pytest.mark.parametrize(
    ("f", "n", "words"),
    [
        (
            lambda x: jnp.sum(jnp.sort(x[:4]) * jnp.arange(4)) ** 2 + jnp.sum(x**4),
            30,
            "sort.*4 variables.*dense",
        ),
        (
            lambda x: jnp.sum(jnp.cumsum(x) ** 2) / 400 + jnp.sum((x - 1) ** 4),
            400,
            "cumsum.*400 variables.*products",
        ),
    ],
)
def test_what_cannot_be_split_stays_whole_and_is_solved(f, n, words):
    x0 = np.linspace(-1, 2, n)
    with pytest.warns(StructureWarning, match=words):
        problem = Problem.from_function(f, x0, lower=-1)
    assert [len(group) for group in problem.groups] == [n, 1]
    assert_same_derivatives(problem, f, x0 / 2)
    result = psjax.minimize(problem, x0, hessian="exact" if n < 100 else "sr1")
    with jax.enable_x64(True):
        gradient = np.asarray(jax.grad(f)(result.x))
    assert result.success == (
        np.linalg.norm(np.maximum(result.x - gradient, -1) - result.x) <= 1e-6
    )
    if n > 100:
        assert result.success and "too large for a matrix" in result.stats.solver
        assert_allclose(psjax.minimize(problem, x0, solver="multifrontal").x, result.x, atol=1e-4)


def test_a_wrong_split_is_caught_by_the_check():
    @jax.custom_jvp
    def odd(x):
        return x**2

    odd.defjvp(lambda p, t: (odd(*p), jnp.sort(p[0]) * t[0]))
    with pytest.warns(StructureWarning, match="gradient of the elements differed"):
        problem = Problem.from_function(lambda x: odd(x).sum(), -np.arange(30))
    assert_allclose(problem.value_and_grad(-np.arange(30))[1], np.arange(-29, 1))


@pytest.mark.parametrize(
    ("f", "error", "words"),
    [
        (lambda x: np.sum(np.sin(x)), TypeError, "jax.numpy"),
        (lambda x: x[0] if x[0] > 0 else x[1], TypeError, "jnp.where"),
        (lambda x: x**2, ValueError, r"scalar.*\(3,\)"),
        (3, TypeError, "must be a function"),
    ],
)
def test_bad_functions(f, error, words):
    with pytest.raises(error, match=words):
        Problem.from_function(f, np.ones(3))


def test_detection_inside_a_trace_is_refused():
    with pytest.raises(TypeError, match="cannot run inside"):
        jax.grad(
            lambda p: Problem.from_function(lambda x: p * x.sum(), np.ones(3)).value(np.ones(3))
        )(1.0)
