import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import convex, derivatives, draw, wavy

import psjax
from psjax._api.choices import look_up
from psjax._api.problem import objective_of
from psjax._kernels import callback, flow
from psjax._kernels.pytrees import pack
from psjax._solvers.interface import Context, IfIndefinite, Subproblem
from psjax._solvers.workspace import Pattern, Remote, Workspace

SOLVERS = ["cg", "pcg", "multifrontal", "auto", "pcg-band", "pcg-factor"]


@jax.jit
def _solve(solver, subproblem, memory):
    return solver.unpack().solve(subproblem, memory)


def solve(name, subproblem, memory=None, direct=False):
    solver = look_up(solver=name)[1]
    memory = solver.init(subproblem.hessian) if memory is None else memory
    if not direct:
        return _solve(pack(solver), subproblem, memory)
    workspace = Workspace(subproblem.context.workspace.pattern)
    context = dataclasses.replace(subproblem.context, workspace=workspace)
    with flow.running(direct=True):
        return solver.solve(
            dataclasses.replace(subproblem, context=context), jax.device_get(memory)
        )


both_ways = pytest.mark.parametrize("direct", [False, True], ids=["traced", "direct"])


def subproblem_of(seed, fn, wanted=IfIndefinite.ONE_DIRECTION, shift=0.01):
    """A subproblem, and its matrix and gradient on the free variables."""
    problem, f, x = draw(seed, "shared transform", fn=fn, width=2, nodes=12)
    rng = np.random.default_rng(seed)
    free, shift = rng.random(x.size) < 0.8, np.full(x.size, shift)
    dense = derivatives(f, x)[2] + np.diag(shift)
    g = np.where(free, rng.normal(size=x.size), 0)
    objective = objective_of(problem, np.dtype(float), x.ravel())
    context = Context(Remote(Pattern.of(objective)), np.int32(wanted), objective.sizes)
    fields = shift, np.diag(dense), g, free, np.float64(1e-12), None, context
    return Subproblem(problem.hessian(x)._hessian, *fields), dense[np.ix_(free, free)], g[free]


@both_ways
@pytest.mark.parametrize("name", SOLVERS)
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_a_convex_subproblem_gives_the_newton_step(x64, direct, name, seed):
    subproblem, dense, g = subproblem_of(seed, convex)
    direction, _ = solve(name, subproblem, direct=direct)
    assert direction.convex
    assert_allclose(direction.step[subproblem.free], -np.linalg.solve(dense, g), atol=1e-9)
    assert not direction.step[~subproblem.free].any()


@both_ways
@pytest.mark.parametrize("name", SOLVERS)
@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    wanted=st.sampled_from([IfIndefinite.ONE_DIRECTION, IfIndefinite.ALL_DIRECTIONS]),
)
def test_an_indefinite_subproblem_gives_a_ray(x64, direct, name, seed, wanted):
    subproblem, dense, _ = subproblem_of(seed, wavy, wanted, shift=-0.6)
    direction, _ = solve(name, subproblem, direct=direct)
    ray = np.asarray(direction.ray)[subproblem.free]
    assert np.linalg.eigvalsh(dense)[0] < 0
    assert not direction.convex
    assert ray @ dense @ ray < 0


def test_successive_rays_cycle_through_the_negative_eigenvalues(x64):
    subproblem, dense, _ = subproblem_of(3, wavy, shift=-0.6)
    negative = int((np.linalg.eigvalsh(dense) < 0).sum())
    rays, memory = [], None
    for _ in range(negative + 1):
        direction, memory = solve("multifrontal", subproblem, memory)
        rays.append(np.asarray(direction.ray))
    assert negative > 1
    assert np.linalg.matrix_rank(np.array(rays)) == negative
    assert_array_equal(rays[-1], rays[0])


@pytest.mark.parametrize("in_place", [True, False])
def test_callbacks_keep_every_bit(x64, monkeypatch, in_place):
    if not in_place:
        monkeypatch.setattr(callback, "buffer_callback", None)
    x = 1 + np.arange(1000) * 2.0**-50

    def third(v, keep):
        return v / 3 * keep, v[1], len(v)

    def call(v):
        return callback.on_host(
            third, jax.eval_shape(lambda: (v, v[0], jnp.int32(0))), v + 0, v > 0
        )

    vector, scalar, count = jax.jit(call)(x)
    assert_array_equal(vector, x / 3)
    assert (scalar, count) == (x[1], len(x))


@jax.jit
def precondition(preconditioner, subproblem, columns):
    return jax.lax.map(preconditioner.prepare(subproblem), columns)


@pytest.mark.parametrize("preconditioner", [psjax.Band(23), psjax.Band(3), psjax.ModifiedFactor()])
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_preconditioners_invert_their_part_or_are_at_least_definite(x64, preconditioner, seed):
    def inverse(subproblem):
        free = subproblem.free
        return np.asarray(precondition(preconditioner, subproblem, np.diag(free * 1.0)))[
            np.ix_(free, free)
        ]

    subproblem, dense, _ = subproblem_of(seed, convex, shift=5.0)
    places = np.flatnonzero(subproblem.free)
    part = np.where(abs(places[:, None] - places) <= getattr(preconditioner, "width", 99), dense, 0)
    assert_allclose(inverse(subproblem), np.linalg.inv(part), atol=1e-10)
    modified = inverse(subproblem_of(seed, wavy, shift=-0.6)[0])
    assert_allclose(modified, modified.T, atol=1e-9 * abs(modified).max())
    assert np.linalg.eigvalsh(modified)[0] > 0


@both_ways
def test_auto_does_not_count_a_zero_gradient_as_a_win_for_cg(x64, direct):
    """A face on which every variable is held has one."""
    subproblem = subproblem_of(0, convex)[0]
    waiting = psjax.Auto().init(subproblem.hessian)
    waiting = waiting._replace(wait=jnp.int32(5), patience=jnp.int32(12))
    held = dataclasses.replace(subproblem, gradient=0 * subproblem.gradient)
    direction, memory = solve("auto", held, waiting, direct)
    assert not direction.step.any() and memory.patience == 12


def test_auto_learns_what_a_factorization_really_costs(monkeypatch):
    """The report's method pivots on an indefinite model, which is when pivots can be delayed."""
    case = psjax.problems.load("surface", 100)
    monkeypatch.setattr("psjax._solvers.costs._CG_FIXED", 1e7)  # A factorization seems cheap.

    def solve():
        options = {"preset": "sbmin", "hessian": "sr1", "max_iterations": 60}
        return psjax.minimize(case.problem, case.x0, **options)

    usual = solve()
    assert usual.stats.factorizations > 20
    with monkeypatch.context() as patch:
        patch.setattr("psjax._ldl.Decomposition.work", (1e9, 1e13))
        assert 0 < solve().stats.factorizations < usual.stats.factorizations / 2
    monkeypatch.setattr("psjax._ldl.numeric._traverse", lambda *_: None)  # Nothing fits.
    without = solve()
    assert without.stats.factorizations == 0 and "would not fit" in without.stats.solver
    assert without.fun < case.problem.value(case.x0)
