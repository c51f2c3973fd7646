"""The answer does not depend on the units of f or x, and the work hardly does."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from random_problems import convex, draw

import psjax

PAIRS = np.arange(59)[:, None] + [0, 1]
METHODS = [
    {},
    {"hessian": "exact", "solver": "cg"},
    {"hessian": "exact", "solver": "multifrontal"},
    {"hessian": "bfgs", "solver": "pcg"},
    {"hessian": "sr1", "solver": "multifrontal"},
]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: "-".join(m.values()))


def rescaled(problem, f_unit, x_unit):
    """f_unit·f(x / x_unit). A unit for each variable needs groups without transforms."""

    def changed(group):
        def fn(y, params, args):
            extras = (each for each in (params[1], args[1]) if each is not None)
            return args[0] * group.fn(y / params[0], *extras)

        units = x_unit[group.indices] if np.ndim(x_unit) else np.full(len(group), x_unit)
        params, args = (units, group.params), (f_unit, group.args)
        return psjax.ElementGroup(
            fn, group.indices, params=params, args=args, transform=group.transform
        )

    bounds = problem.lower * x_unit, problem.upper * x_unit
    return psjax.Problem(map(changed, problem.groups), problem.shape, *bounds)


def assert_same_in_other_units(problem, x0, f_unit, x_unit, atol, **method):
    plain = psjax.minimize(problem, x0, **method)
    other = psjax.minimize(rescaled(problem, f_unit, x_unit), x0 * x_unit, **method)
    assert plain.success and other.success
    assert_allclose(other.x / x_unit, plain.x, atol=atol)
    assert plain.nit / 1.5 - 3 <= other.nit <= 1.5 * plain.nit + 6


@every_method
def test_a_decay_of_nanovolts(method):
    t = np.linspace(0, 5, 60)
    group = psjax.ElementGroup(
        lambda y, row: (y[0] * jnp.exp(-y[1] * row[0]) - row[1]) ** 2,
        np.tile([0, 1], (60, 1)),
        params=(t, 3e-9 * np.exp(-0.8 * t)),
    )
    result = psjax.minimize(psjax.Problem([group], 2), [1e-9, 2], **method)
    assert result.success
    assert_allclose(result.x, [3e-9, 0.8], rtol=1e-6)


@every_method
def test_a_likelihood_of_billions(method):
    sample = np.random.default_rng(0).normal(5e9, 1e9, 500)
    group = psjax.ElementGroup(
        lambda p, y: jnp.log(p[1]) + (y - p[0]) ** 2 / (2 * p[1] ** 2),
        np.tile([0, 1], (500, 1)),
        params=sample,
    )
    result = psjax.minimize(psjax.Problem([group], 2), [3e9, 2e9], **method)
    assert result.success
    assert_allclose(result.x, [sample.mean(), sample.std()], rtol=1e-6)


@every_method
@pytest.mark.parametrize("scale", [1e-10, 1e10])
def test_a_scaled_quadratic(method, scale):
    targets = np.random.default_rng(0).normal(size=59)
    group = psjax.ElementGroup(
        lambda y, t, c: c * ((y[0] - y[1] - t) ** 2 + (y[0] + y[1]) ** 2 / 50),
        PAIRS,
        params=targets,
        args=scale,
    )
    difference, total = (np.eye(60)[:-1] + sign * np.eye(60)[1:] for sign in (-1, 1))
    exact = np.linalg.lstsq(np.r_[difference, total / 50**0.5], np.r_[targets, 0 * targets])[0]
    result = psjax.minimize(psjax.Problem([group], 60), np.zeros(60), **method)
    assert result.success
    assert_allclose(result.x, exact, atol=1e-5)


@pytest.mark.parametrize(("f_unit", "x_unit"), [(1e-15, 1), (1e15, 1), (1, 1e-9), (1, 1e9)])
@pytest.mark.parametrize("name", ["rosenbrock", "bdqrtic", "surface", "torsion", "mccormick"])
def test_the_built_in_problems_in_other_units(name, f_unit, x_unit):
    case = psjax.problems.load(name, 100)
    assert_same_in_other_units(case.problem, case.x0, f_unit, x_unit, 1e-5)


@pytest.mark.parametrize("layout", ["plain", "own transforms"])
@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), f=st.floats(-15, 15), x=st.floats(-9, 9), boxed=st.booleans())
def test_rescaling_changes_neither_the_answer_nor_much_the_work(layout, seed, f, x, boxed):
    problem, _, x0 = draw(seed, layout, fn=convex, nodes=60, boxed=boxed)
    spread = np.random.default_rng(seed).uniform(-4, 4, 60) if layout == "plain" else 0
    assert_same_in_other_units(problem, x0, 10**f, 10 ** (x + spread), 1e-5)


@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_a_saddle_is_left_and_a_far_start_is_followed_to_the_end_in_any_units(scale):
    def solve(fn, x0):
        group = psjax.ElementGroup(lambda y: scale * fn(*y), [[0, 1]])
        result = psjax.minimize(psjax.Problem([group], 2), x0)
        assert result.success
        return result.x

    assert_allclose(abs(solve(lambda a, b: a**2 + (b**2 - 1) ** 2, [1, 0])), [0, 1], atol=1e-6)
    assert solve(lambda a, b: (a * b - 1) ** 2, [0, 0]).prod() == pytest.approx(1)
    assert_allclose(solve(lambda a, b: jnp.exp(a) - 2 * a + (a - b) ** 2, [60, 0]), np.log(2), 1e-6)


def test_a_heavy_term_does_not_hide_a_light_one():
    group = psjax.ElementGroup(
        lambda y, w: w * (jnp.exp(y[0]) - 2 * y[0]), [[0], [1]], params=[1e-8, 1e-20]
    )
    assert_allclose(psjax.minimize(psjax.Problem([group], 2), [1, 9]).x, np.log(2), rtol=1e-3)


@pytest.mark.parametrize("solver", ["auto", "pcg"])
def test_a_mean_over_a_fine_mesh_is_as_accurate_as_over_a_coarse_one(solver):
    """−u″ + u³ has a known solution. The mean makes the gradient at the start under 10⁻⁶."""
    cells = 10**6 if solver == "auto" else 2000
    s = np.linspace(0, 1, cells + 1)
    u = np.sin(np.pi * s) / 10**5
    slopes = psjax.ElementGroup(
        lambda d: (cells * d[0]) ** 2 / (2 * cells),
        np.arange(cells)[:, None] + [0, 1],
        transform=[[-1, 1]],
    )
    loads = psjax.ElementGroup(
        lambda v, load: (1e10 * v[0] ** 4 / 4 - load * v[0]) / cells,
        np.arange(cells + 1)[:, None],
        params=np.pi**2 * u + 1e10 * u**3,
    )
    problem = psjax.Problem([slopes, loads], cells + 1, fixed=(s == 0) | (s == 1))
    result = psjax.minimize(problem, 0 * s, solver=solver)
    assert result.success
    assert_allclose(result.x, u, atol=1e-6 * u.max())


def test_damping_leaves_free_what_no_element_depends_on():
    """Without a transform to say so, a long chain of links must still move as a whole."""

    def solve(link, transform):
        links = psjax.ElementGroup(link, np.arange(1999)[:, None] + [0, 1], transform=transform)
        problem = psjax.Problem([links], 2000, fixed=np.arange(2000) == 0)
        result = psjax.minimize(problem, np.zeros(2000), solver="multifrontal")
        assert result.success
        assert_allclose(result.x, 3 * np.arange(2000), atol=1e-3)
        return result.nit

    told = solve(lambda d: jnp.log(jnp.cosh(d[0] - 3)), [[-1, 1]])
    assert solve(lambda y: jnp.log(jnp.cosh(y[1] - y[0] - 3)), None) <= told + 2
