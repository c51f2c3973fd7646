"""The default method: its iteration counts, and what must hold on any problem."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from random_problems import convex, draw, projected_gradient, wavy
from support import applications

import psjax
from psjax._system import memory

seeds = st.integers(0, 10**6)


def solve(name, n, **options):
    case = psjax.problems.load(name, n)
    result = psjax.minimize(case.problem, case.x0, **options)
    assert result.success
    return result


@pytest.mark.parametrize(
    ("layout", "width", "options"),
    [
        ("own transforms", 2, {}),
        ("plain", None, {"hessian": "sr1", "solver": "multifrontal"}),
        ("shared transform", None, {"hessian": "bfgs", "solver": "cg"}),
    ],
)
@settings(max_examples=40)
@given(seed=seeds)
def test_success_means_a_small_projected_gradient_in_the_box(layout, width, options, seed):
    drawn = draw(seed, layout, fn=wavy, width=width, nodes=12, boxed=True)
    result = psjax.minimize(drawn.problem, drawn.x, **options)
    assert result.success
    assert projected_gradient(drawn, result.x) <= 1e-6
    assert ((drawn.problem.lower <= result.x) & (result.x <= drawn.problem.upper)).all()


@settings(max_examples=30)
@given(seed=seeds)
def test_the_order_of_elements_and_variables_does_not_change_a_convex_minimum(seed):
    problem, _, x = draw(seed, "own transforms", fn=convex, nodes=12, boxed=True)
    rng = np.random.default_rng(seed)
    order, groups = rng.permutation(12), []
    for group in problem.groups:
        rows = rng.permutation(len(group))
        transform = None if group.transform is None else group.transform[rows]
        indices = np.argsort(order)[group.indices[rows]]
        groups.append(
            psjax.ElementGroup(group.fn, indices, params=group.params[rows], transform=transform)
        )
    shuffled = psjax.Problem(groups[::-1], 12, problem.lower[order], problem.upper[order])
    first, second = psjax.minimize(problem, x, gtol=1e-9), psjax.minimize(shuffled, x, gtol=1e-9)
    assert_allclose(second.x, first.x[order], atol=1e-8)


@pytest.mark.parametrize(("hessian", "most"), [("exact", 25), ("sr1", 60)])
def test_the_surface_that_took_the_report_hundreds_of_iterations(hessian, most):
    result = solve("surface", 4900, hessian=hessian, solver="multifrontal")
    assert result.nit <= most
    assert result.fun == pytest.approx(9)


def test_thousands_of_bounds_change_in_one_step_and_auto_turns_to_the_factorization():
    problem, active = psjax.problems.load("torsion", 100**2).problem, []
    result = solve(
        "torsion", 100**2, callback=lambda s: active.append((s.x == problem.upper).sum())
    )
    assert abs(np.diff(active)).max() > 5000
    assert result.nit <= 10 and 0 < result.stats.factorizations <= 15
    assert "multifrontal" in result.stats.solver


def test_auto_does_not_analyse_while_a_few_cg_steps_suffice():
    result = solve("arwhead", 10**5)
    assert result.stats.seconds["analysis"] == 0
    assert "too few iterations" in result.stats.solver


def test_a_factor_that_would_not_fit_is_refused_and_auto_goes_on_with_cg(monkeypatch):
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "total_memory", lambda: 4e6)
    with pytest.raises(ValueError, match=r'need about 0\.00\d+ GB.*solver="pcg"'):
        solve("surface", 10**4, solver="multifrontal")
    assert "would not fit" in solve("surface", 10**4).stats.solver


def test_an_elastic_beam_falls_onto_a_floor_without_inverting():
    problem, rest = applications.beam(6)
    result = psjax.minimize(problem, rest)
    assert result.success and result.nit <= 30
    assert (result.x[:, 1] == -2).any()


@pytest.mark.parametrize("solver", ["pcg", "multifrontal"])
def test_many_saddles_are_left_at_once(solver):
    wells = psjax.ElementGroup(lambda y: (y[0] ** 2 - 1) ** 2, np.arange(300)[:, None])
    result = psjax.minimize(psjax.Problem([wells], 300), np.zeros(300), solver=solver)
    assert result.fun < 1e-12 and result.nit <= 20


def test_ripples_on_a_parabola_do_not_hold_a_run_back():
    rng, n = np.random.default_rng(0), 2000
    reads = np.c_[np.arange(n), rng.integers(n, size=(n, 2))]
    ripples = psjax.ElementGroup(
        lambda y: y[0] ** 2 + 4 * jnp.cos(y[0]), reads, transform=[[1, 0.3, 0.3]]
    )
    result = psjax.minimize(psjax.Problem([ripples], n), 1.0 + np.arange(n), max_iterations=300)
    # Each element can reach a minimum of its own, where t = 2 sin t.
    t = scipy.optimize.brentq(lambda t: t - 2 * np.sin(t), 1, 3)
    assert result.success
    assert_allclose(result.fun, n * (t**2 + 4 * np.cos(t)))


def test_springs_under_a_load_keep_their_exact_matrices():
    problem, start = applications.cloth(12)
    by_default, exact = (psjax.minimize(problem, start, hessian=h) for h in ("auto", "exact"))
    assert by_default.success
    assert_allclose(by_default.history.fun, exact.history.fun)


def test_a_step_that_was_shortened_too_much_grows_again():
    def wall(z):  # Newton's step from 0 ends at 1, and a parabola through f(1) suggests almost 0.
        return (z[0] - 1) ** 2 / 2 + jnp.exp(200 * (z[0] - 0.8))

    problem = psjax.Problem([psjax.ElementGroup(wall, [[0]])], 1)
    result = psjax.minimize(problem, [0.0], max_iterations=1)
    assert 0.3 < result.x[0] < 0.8


@pytest.mark.parametrize("start", [-3, -4, -8, -10, -12])
@pytest.mark.parametrize("hessian", ["bfgs", "sr1"])
def test_a_huge_trial_value_does_not_freeze_an_element(hessian, start):
    quartic = psjax.ElementGroup(lambda y: (y[0] + y[0] ** 2) ** 2, [[0]])
    wall = psjax.ElementGroup(lambda y: (jnp.exp(y[0]) - 1) ** 2, [[1]])
    result = psjax.minimize(psjax.Problem([quartic, wall], 2), [3.0, start], hessian=hessian)
    assert result.success and result.fun < 1e-12
