import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.applications import allen_cahn, beam, block, rough

import psjax


@pytest.mark.parametrize(
    ("build", "size", "most_steps"),
    [(rough, 16, 60), (rough, 32, 80), (beam, 12, 300), (block, 4, 400), (allen_cahn, 40, 200)],
)
def test_it_reaches_the_factorizations_minimum_in_few_steps(build, size, most_steps):
    """Bounds with jumps of 10⁴, two and three unknowns at a node, and an indefinite model."""
    problem, start = build(size)
    result = psjax.minimize(problem, start, solver="pcg-multilevel")
    assert result.success and result.stats.factorizations == 0
    assert result.fun == pytest.approx(psjax.minimize(problem, start, solver="multifrontal").fun)
    assert result.stats.cg_iterations <= most_steps


@pytest.mark.parametrize("solver", ["auto", "pcg-multilevel"])
def test_a_large_body_needs_no_analysis_and_resumes_exactly(solver, tmp_path, monkeypatch):
    monkeypatch.setattr("psjax._ldl.analyse", lambda *_, **__: pytest.fail("it was analysed"))
    problem, start = rough(26)
    whole = psjax.minimize(problem, start, solver=solver)
    assert whole.success and "multilevel" in whole.stats.solver.lower()
    for limit in (2, 100):
        options = {"checkpoint": tmp_path / "run", "max_iterations": limit}
        resumed = psjax.minimize(problem, start, solver=solver, **options)
    assert_array_equal(resumed.x, whole.x)


def test_auto_gives_multigrid_up_where_it_does_badly():
    """The cells of this surface join only opposite corners, which hides a smooth error."""
    case = psjax.problems.load("surface", 260**2)
    result = psjax.minimize(case.problem, case.x0)
    assert result.success and result.fun == pytest.approx(9) and result.stats.factorizations > 5


def test_auto_finds_that_a_tree_is_cheap_to_factor():
    """The levels of a search through a bushy tree are wide, though its factor has no fill."""
    n, rng = 40_000, np.random.default_rng(0)
    edges = np.c_[np.arange(1, n), (rng.random(n - 1) * np.arange(1, n)).astype(int)]
    stiffness = 10 ** rng.uniform(-3, 3, n - 1)
    springs = psjax.ElementGroup(
        lambda y, k: k * (y[0] ** 2 / 2 + y[0] ** 4), edges, params=stiffness, transform=[[1, -1]]
    )
    loads = psjax.ElementGroup(
        lambda y, b: b * y[0], np.arange(n)[:, None], params=rng.normal(0, 1e-3, n)
    )
    problem = psjax.Problem([springs, loads], n, fixed=np.arange(n) == 0)
    result = psjax.minimize(problem, np.zeros(n), max_iterations=20)
    assert result.success and result.stats.factorizations > 0 and result.stats.cg_iterations < 300


def test_under_jit_and_with_a_term_of_low_rank(x64):
    problem, start = rough(20, dimensions=2)
    volume = psjax.ElementGroup(lambda y: y[0], np.arange(400)[:, None], outer=lambda s: s**2 / 99)
    problem = psjax.Problem([*problem.groups, volume], 400, problem.lower, fixed=problem.fixed)
    solver = psjax.ConjugateGradient(psjax.Multilevel())
    found = jax.jit(lambda x0: psjax.minimize(problem, x0, solver=solver).x)(start)
    assert_allclose(found, psjax.minimize(problem, start, solver="multifrontal").x, atol=1e-6)


def test_unused_variables_and_a_singular_hessian():
    pairs = np.c_[np.arange(1, 600), np.arange(2, 601)]
    links = psjax.ElementGroup(lambda y: (y[1] - y[0] - 1) ** 2, pairs)
    options = {"hessian": "exact", "solver": "pcg-multilevel"}
    result = psjax.minimize(psjax.Problem([links], 700), np.ones(700), **options)
    assert result.success and (result.x[601:] == 1).all() and result.x[0] == 1
    assert_allclose(np.diff(result.x[1:601]), 1, atol=1e-5)
