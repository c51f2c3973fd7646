import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psjax


def sbmin(problem, x0, **options):
    return psjax.minimize(problem, x0, preset="sbmin", **options)


@pytest.mark.parametrize(
    ("number", "solver", "iterations", "gradients", "systems"),
    [
        (8, "multifrontal", 1, 2, 1),
        (17, "cg", 7, 8, 29),
        (22, "cg", 6, 7, 8),
        (33, "cg", 11, 12, 25),
        (61, "multifrontal", 11, 12, 10),
    ],
)
def test_counts_of_table_1(number, solver, iterations, gradients, systems):
    case = psjax.problems.load(number, 100)
    result = sbmin(case.problem, case.x0, solver=solver)
    assert result.success
    assert (result.nit, result.nfev, result.njev) == (iterations, iterations + 1, gradients)
    assert result.stats.cg_iterations + result.stats.positive_definite == systems


def test_surface_follows_the_radius_rule_and_fills_as_in_table_1():
    case = psjax.problems.load(11, 100)
    result = sbmin(case.problem, case.x0, solver="multifrontal")
    rows = result.history
    assert abs(result.nit - 15) <= 2
    assert 1.5 < result.stats.fill_ratio <= 1.15 * 1.89
    start = np.clip(case.x0, case.problem.lower, case.problem.upper)
    radii = np.r_[0.1 * case.problem.projected_gradient(start), rows.radius]
    factors = np.select([rows.ratio <= 0.25, rows.ratio < 0.75], [10**-0.5, 1], 10**0.5)
    assert_allclose(radii[1:], factors * radii[:-1])
    assert (rows.accepted == (rows.ratio > 0.25)).all()
    assert (rows.step <= radii[:-1] * (1 + 1e-12)).all()


def quadratic(y, data):
    matrix, vector = data
    return y @ matrix @ y / 2 + jnp.dot(vector, y)


def on_a_box(matrix, vector):
    data = np.array(matrix, float), np.array(vector, float)
    return psjax.Problem([psjax.ElementGroup(quadratic, [[0, 1, 2]], args=data)], 3, -50, 50)


@pytest.mark.parametrize(
    ("matrix", "vector", "minimum", "counter"),
    [
        (np.diag([1, 30, -0.01]), [1, 1, 0.1], -0.5 - 1 / 60 - 17.5, "negative_curvature"),
        (np.diag([1, 30, 0]), [1, 1, 0], -0.5 - 1 / 60, "singular"),
        (np.diag([1, 30, 0]), [1, 1, 0.1], -0.5 - 1 / 60 - 5, "singular"),
    ],
    ids=["indefinite", "singular and consistent", "singular and inconsistent"],
)
def test_the_cases_of_the_direct_step(matrix, vector, minimum, counter):
    result = sbmin(on_a_box(matrix, vector), np.zeros(3), solver="multifrontal")
    stats = result.stats
    assert result.success
    assert result.fun == pytest.approx(minimum)
    assert stats[counter] > 0
    assert (
        stats.factorizations == stats.positive_definite + stats.negative_curvature + stats.singular
    )


def test_the_constants_are_options():
    case = psjax.problems.load(22, 100)
    result = psjax.minimize(
        case.problem, case.x0, solver="cg", preset=psjax.TrustRegion(initial=1e-5, grow=2)
    )
    radii = result.history.radius
    assert_allclose(
        radii[:4], 1e-5 * case.problem.projected_gradient(case.x0) * 2.0 ** np.arange(1, 5)
    )
    with pytest.raises(ValueError, match="shrink"):
        psjax.TrustRegion(shrink=2)


def test_check_raises_for_the_problems_that_minimize_refuses():
    region = psjax.TrustRegion()
    assert region.check(problem=psjax.problems.load(22, 100).problem) is None
    case = psjax.problems.load("chain", 11)
    with pytest.raises(ValueError, match="Leave out the preset") as checked:
        region.check(case.problem)
    with pytest.raises(ValueError) as refused:
        sbmin(case.problem, case.x0)
    assert str(checked.value) == str(refused.value)


def test_check_passes_a_term_too_large_for_a_matrix_since_the_method_solves_it():
    x0 = np.ones(301)
    with pytest.warns(psjax.StructureWarning, match="Hessian-vector products"):
        problem = psjax.Problem.from_function(
            lambda x: jnp.sum((jnp.fft.fft(x).real - 1) ** 2) + x @ x, x0
        )
    psjax.TrustRegion().check(problem)
    assert sbmin(problem, x0, solver="cg").success


def test_a_subclass_may_name_the_arguments_as_the_first_release_did():
    class Cautious(psjax.TrustRegion):
        def starting_scales(self, problem, point):
            return super().starting_scales(problem=problem, point=point)

        def try_step(self, at, line):
            return super().try_step(at=at, line=line)

        def revise(self, at, trial):
            region = super().revise(at=at, trial=trial)
            return region._replace(radius=region.radius.clip(max=0.125))

    case = psjax.problems.load("engvall", 10)
    result = psjax.minimize(case.problem, case.x0, hessian="bfgs", solver="cg", preset=Cautious())
    assert result.success and result.history.radius.max() == 0.125


def test_minimize_asks_the_check_of_a_subclass():
    class Small(psjax.TrustRegion):
        def check(self, problem):
            raise ValueError(f"{problem.size} variables are too many")

    case = psjax.problems.load(22, 100)
    with pytest.raises(ValueError, match="100 variables are too many"):
        psjax.minimize(case.problem, case.x0, preset=Small())
