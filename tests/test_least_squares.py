"""Residuals, losses, Gauss-Newton matrices, `fixed`, `ftol` and `hess_inv`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support.datasets import PoseGraph

import psjax
from psjax._api.problem import objective_of

T = np.linspace(0, 4, 40)
Y = 2 * np.exp(-0.7 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=40)
WITH_OUTLIERS = Y + 3 * (np.arange(40) % 9 == 4)
ALL, START = np.tile(np.arange(3), (40, 1)), np.array([1.0, 1.0, 0.0])
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def misfit(b, row, library=jnp):
    return b[0] * library.exp(-b[1] * row[0]) + b[2] - row[1]


def decay(y=Y, loss=None, **options):
    group = psjax.ResidualGroup(misfit, ALL, params=(T, y), loss=loss)
    return psjax.Problem([group], 3, **options)


def by_scipy(y=Y, **options):
    return scipy.optimize.least_squares(misfit, START, "cs", args=((T, y), np), **TIGHT, **options)


def ring(count, seed=0, noise=0.05):
    """Two laps of a circle. The second sees the first, and the start is the odometry alone."""
    rng, turn = np.random.default_rng(seed), 4 * np.pi / count
    pairs = np.r_[
        np.arange(count - 1)[:, None] + [0, 1],
        np.arange(0, count // 2, 7)[:, None] + [0, count // 2],
    ]
    exact = np.where((np.diff(pairs) == 1), [np.cos(turn / 2), np.sin(turn / 2), turn], 0)
    measured = exact + noise * rng.normal(size=exact.shape) * [1, 1, 0.3]
    angles = np.r_[0, np.cumsum(measured[: count - 1, 2])]
    places = np.r_[0, np.cumsum(np.exp(1j * angles[:-1]) * (measured[: count - 1] @ [1, 1j, 0]))]
    information = np.broadcast_to([[4.0, 1, 0], [1, 4, 0], [0, 0, 40]], (len(pairs), 3, 3))
    return PoseGraph(np.c_[places.real, places.imag, angles], pairs, measured, information)


@pytest.mark.parametrize("hessian", ["auto", "gauss-newton", "exact", "sr1"])
@pytest.mark.parametrize(
    ("loss", "name"),
    [
        (None, "linear"),
        (psjax.Huber(0.1), "huber"),
        (psjax.SoftL1(0.1), "soft_l1"),
        (psjax.Cauchy(0.1), "cauchy"),
        (lambda z: 0.01 * jnp.arctan(z / 0.01), "arctan"),
    ],
)
def test_each_loss_has_scipys_cost_and_minimizer(hessian, loss, name):
    expected = by_scipy(WITH_OUTLIERS, loss=name, f_scale=0.1)
    result = psjax.minimize(decay(WITH_OUTLIERS, loss), expected.x * 1.05, hessian=hessian)
    assert result.success
    assert result.fun == pytest.approx(expected.cost, rel=1e-10)
    assert_allclose(result.x, expected.x, rtol=1e-5)


def vector(y):
    return jnp.array([jnp.sin(y[0] * y[1]) + 2, y[1] * jnp.exp(y[2]) - 1])


@jax.custom_vjp
def opaque(y):
    return vector(y)


opaque.defvjp(lambda y: (vector(y), y), lambda y, v: jax.vjp(vector, y)[1](v))
W = np.array([[2.0, 0.5], [0.5, 1.0]])
# Each is a function of r, with ∂f/∂(rᵀWr/2) and W.
FORMS = {
    "power": (lambda r: jnp.sum(r**2) / 2, lambda r: np.eye(2)),
    "product": (lambda r: jnp.sum(0.5 * r * r), lambda r: np.eye(2)),
    "square": (lambda r: jnp.square(r).mean() + 7, lambda r: np.eye(2)),
    "inner product": (lambda r: r @ r, lambda r: 2 * np.eye(2)),
    "norm": (lambda r: jnp.linalg.norm(r) ** 2, lambda r: 2 * np.eye(2)),
    "form": (lambda r: r @ W @ r, lambda r: 2 * W),
    "einsum": (lambda r: jnp.einsum("i,ij,j", r, W, r), lambda r: 2 * W),
    "solve": (lambda r: r @ jnp.linalg.solve(W, r), lambda r: 2 * np.linalg.inv(W)),
    "written out": (lambda r: 2 * r[0] ** 2 + r[0] * r[1] + r[1] * r[1], lambda r: 2 * W),
    "loss of a form": (lambda r: jnp.log1p(r @ W @ r), lambda r: 2 * W / (1 + r @ W @ r)),
    "ratio": (lambda r: r @ r / (1 + r @ r), lambda r: 2 * np.eye(2) / (1 + r @ r) ** 2),
    "huber": (
        lambda r: jnp.where(abs(r) < 1.5, r**2 / 2, 1.5 * abs(r) - 1.125).sum(),
        lambda r: np.diag(np.minimum(1, 1.5 / abs(r))),
    ),
}


def gauss_newton_block(group, x):
    problem = psjax.Problem([group], len(x))
    result = psjax.minimize(problem, x, hessian="gauss-newton", max_iterations=0)
    # The run has these from the Jacobian, and the problem by differentiating the whole element.
    for found, expected in zip((result.fun, result.jac), problem.value_and_grad(x), strict=True):
        assert_allclose(found, expected, rtol=1e-10, atol=1e-13)
    return result.hessian.blocks[0][0]


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_the_residuals_of_an_ordinary_element_are_found(x64, form, seed):
    (outer, weight), x = FORMS[form], np.random.default_rng(seed).normal(size=3)
    found = gauss_newton_block(psjax.ElementGroup(lambda y: outer(vector(y)), [[0, 1, 2]]), x)
    j = np.asarray(jax.jacobian(vector)(x))
    assert_allclose(found, j.T @ weight(np.asarray(vector(x))) @ j, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize(
    "residual",
    [opaque, lambda y: jnp.outer(y, jnp.cos(y)), lambda y: misfit(y, (T, Y)), lambda y: y.prod()],
)
def test_declared_residuals_of_any_shape_are_not_confused_with_squares_in_the_loss(x64, residual):
    group = psjax.ResidualGroup(residual, [[0, 1, 2]], loss=lambda z: (1 + z) ** 2)
    x = np.array([0.3, 0.8, -0.4])
    r, j = np.ravel(residual(x)), np.reshape(jax.jacrev(residual)(x), (-1, 3))
    assert_allclose(gauss_newton_block(group, x), 2 * (1 + r @ r) * j.T @ j, rtol=1e-10)


@pytest.mark.parametrize(
    ("energy", "count"),
    [
        (lambda y: (r := y[1] - jnp.sin(y[0])) * (r + 1), 1),
        (lambda y: (y[1] - y[0] ** 2) ** 2 + (y[0] - 1) * (y[1] - 2), 1),
        (lambda y: (y[1] - y[0] ** 2) ** 2 + jnp.sin(y[0]) ** 2 + (y[0] - 1) ** 2, 2),
    ],
)
def test_a_square_counts_once_however_it_is_written(energy, count):
    problem = psjax.Problem([psjax.ElementGroup(energy, [[0, 1]])], 2)
    functions = objective_of(problem, np.dtype(float), np.zeros(2)).groups[0].functions
    assert functions.residuals.nonlinear_pairs == count


def test_gauss_newton_says_so_if_there_are_no_residuals():
    group = psjax.ElementGroup(lambda y: jnp.cosh(y[0] * y[1] - 1) + y[0] ** 2, [[0, 1]])
    with pytest.warns(UserWarning, match="found no residuals"):
        found = gauss_newton_block(group, np.ones(2))
    assert_allclose(found, psjax.Problem([group], 2).hessian(np.ones(2)).blocks[0][0])


def test_large_residuals_finish_at_newtons_rate_and_the_hessian_is_exact():
    """Brown and Dennis's function, on which Gauss-Newton steps alone converge very slowly."""

    def residual(x, t):
        return (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2

    group = psjax.ResidualGroup(residual, np.tile(range(4), (20, 1)), params=np.arange(1, 21) / 5)
    problem, start = psjax.Problem([group], 4), [25, 5, -5, -1]
    result = psjax.minimize(problem, start)
    assert result.success and result.fun == pytest.approx(85822.2 / 2, rel=1e-6)
    unaided = psjax.minimize(problem, start, hessian="gauss-newton", max_iterations=50)
    assert result.nit <= 16 and unaided.status == "iteration_limit"
    assert result.history.projected_gradient[-1] < 1e-2 * result.history.projected_gradient[-2]
    for ended in (result, psjax.minimize(problem, start, max_iterations=2)):
        assert_allclose(ended.hessian.blocks[0], problem.hessian(ended.x).blocks[0], rtol=1e-10)


@pytest.mark.parametrize("options", [{}, {"ftol": 1e-6}, {"solver": "multifrontal"}])
@pytest.mark.parametrize("x0", [(1, 0), (0, 0)])
def test_a_fit_leaves_a_saddle(x0, options):
    group = psjax.ResidualGroup(lambda y: jnp.array([y[0], y[1] ** 2 - 1]), [[0, 1]])
    result = psjax.minimize(psjax.Problem([group], 2), x0, **options)
    assert result.success and result.fun < 1e-12


def test_a_curved_valley_is_followed():
    """Meyer's thermistor model, which takes Marquardt's method alone some hundreds of steps."""
    t = 50.0 + 5 * np.arange(16)
    truth = np.array([0.0056, 6181.0, 345.0])
    group = psjax.ResidualGroup(
        lambda b, row: b[0] * jnp.exp(b[1] / (row[0] + b[2])) - row[1],
        ALL[:16],
        params=(t, truth[0] * np.exp(truth[1] / (t + truth[2]))),
    )
    result = psjax.minimize(psjax.Problem([group], 3), [0.02, 4000, 250])
    assert result.success and result.nit < 60
    assert_allclose(result.x, truth, rtol=1e-7)


def test_a_pose_graph_swings_into_place_however_it_is_written(jaxlie):
    graph = ring(600)
    problem, start = graph.build()
    result = psjax.minimize(problem, start, ftol=1e-6)
    degrees_of_freedom = 3 * (len(graph.pairs) - 599)
    assert result.success and result.nit <= 8
    assert result.fun < 0.05**2 * 4 * degrees_of_freedom  # Twice what the noise explains.
    assert_array_equal(result.x[0], start[0])

    scalar = graph.build(scalar=True)[0]
    whole = psjax.minimize(scalar, start)
    assert whole.success and whole.nit <= 15 and whole.history.fun[5] <= whole.fun * (1 + 1e-8)
    shaken = start * (1 + 1e-15 * np.random.default_rng(0).normal(size=(7, *start.shape)))
    assert np.median([psjax.minimize(scalar, each).nit for each in shaken]) <= 15
    assert whole.fun == pytest.approx(result.fun, rel=1e-6) and whole.fun <= result.fun


def test_the_residuals_of_a_plain_function_are_found(jaxlie):
    graph = ring(600)

    def energy(x):
        (a, b), z = x[graph.pairs.T], graph.measured
        c, s, (u, v, turn) = jnp.cos(a[:, 2]), jnp.sin(a[:, 2]), (b - a).T
        turn = jnp.arctan2(jnp.sin(turn - z[:, 2]), jnp.cos(turn - z[:, 2]))
        r = jnp.stack([c * u + s * v - z[:, 0], c * v - s * u - z[:, 1], turn], axis=1)
        return jnp.einsum("mi,mij,mj", r, graph.information, r) / 2

    problem = psjax.Problem.from_function(energy, graph.poses, fixed=np.arange(600)[:, None] == 0)
    result = psjax.minimize(problem, graph.poses, ftol=1e-6)
    assert result.success and result.nit <= 8
    assert result.fun == pytest.approx(psjax.minimize(*graph.build()).fun, rel=1e-2)


def test_a_bundle_with_free_gauge_and_pixels_in_the_hundreds_ends_by_itself():
    from support.applications import cameras

    problem, start = cameras(6, 200)
    (views,) = problem.groups
    group = psjax.ElementGroup(lambda *a: 1e10 * views.fn(*a), views.indices, params=views.params)
    result = psjax.minimize(psjax.Problem([group], len(start)), start)
    assert result.success and result.nit <= 30 and result.projected_gradient > 1e-6
    assert result.fun == pytest.approx(1e10 * psjax.minimize(problem, start).fun, rel=1e-10)
    with pytest.raises(np.linalg.LinAlgError, match="singular or indefinite.*fixed"):
        result.hess_inv.diagonal()


@pytest.mark.parametrize("ftol", [1e-2, 1e-5])
@pytest.mark.parametrize("name", ["surface", "bdqrtic", "obstacle"])
def test_ftol_ends_a_run_sooner_with_about_that_share_left(name, ftol):
    case = psjax.problems.load(name, 900)
    early, whole = (psjax.minimize(case.problem, case.x0, ftol=each) for each in (ftol, None))
    assert early.success and early.nit < whole.nit
    assert early.fun - whole.fun <= ftol * abs(whole.fun)


def test_small_gains_from_a_start_that_is_far_too_small_do_not_satisfy_ftol():
    """The bound keeps the rate out of another valley, in which the decay is a growth."""
    result = psjax.minimize(decay(lower=[None, 0.1, None]), [1e-12, 1, 0], ftol=1e-6)
    assert result.success and result.fun == pytest.approx(by_scipy().cost, rel=1e-6)


def test_bounds_and_fixed_variables():
    expected = by_scipy(bounds=([0, 0.9, -1], 5))
    result = psjax.minimize(decay(lower=[0, 0.9, -1], upper=5), START)
    assert result.success and result.x[1] == 0.9
    assert_allclose(result.x, expected.x, rtol=1e-7)

    problem = decay(fixed=[False, True, False])
    assert "1 fixed" in repr(problem)
    for options in ({}, {"hessian": "bfgs"}, {"preset": "sbmin"}, {"hessian": "finite-difference"}):
        held = psjax.minimize(problem, [1, 0.9, 0], **options)
        assert held.success and held.x[1] == 0.9 and problem.projected_gradient(held.x) <= 1e-6
        assert_allclose(held.x, expected.x, rtol=1e-5)
    assert_allclose(held.hess_inv.diagonal(), result.hess_inv.diagonal(), rtol=1e-4)
    assert result.hess_inv.diagonal()[1] == 0


def test_hess_inv_gives_scipys_covariance():
    _, covariance = scipy.optimize.curve_fit(lambda t, *b: misfit(b, (t, 0), np), T, Y, START)
    result = psjax.minimize(decay(), START, hessian="gauss-newton")
    variance = 2 * result.fun / (40 - 3)
    assert isinstance(result.hess_inv, scipy.sparse.linalg.LinearOperator)
    assert_allclose(variance * result.hess_inv.diagonal(), np.diag(covariance), rtol=1e-4)
    assert_allclose(variance * (result["hess_inv"] @ np.eye(3)), covariance, rtol=1e-4)
    assert_allclose(pickle.loads(pickle.dumps(result)).hess_inv @ START, result.hess_inv.T @ START)


def test_hess_inv_of_a_mesh_is_the_dense_inverse_on_the_free_variables(compiled):
    case = psjax.problems.load("obstacle", 900)
    result = psjax.minimize(case.problem, case.x0)
    free = (case.problem.lower < result.x) & (result.x < case.problem.upper)
    inverse = np.zeros((900, 900))
    inverse[np.ix_(free, free)] = np.linalg.inv(result.hessian.to_scipy().toarray()[free][:, free])
    assert_allclose(result.hess_inv.diagonal(), np.diag(inverse), rtol=1e-10)
    assert_allclose(result.hess_inv.todense(), inverse, atol=1e-10)


@pytest.mark.parametrize("long_sum", [False, True])
def test_the_blocks_of_hess_inv_are_those_of_the_dense_inverse(long_sum, compiled):
    """No element couples the two entries of a row, so the Hessian lacks their entry."""
    each, chain = np.arange(40), np.c_[:39, 1:40]
    groups = [
        psjax.ElementGroup(lambda y: jnp.cosh(y["a"][0, 0] - y["a"][1, 1]), {"a": chain}),
        psjax.ElementGroup(
            lambda y: (y["a"][0] + y["b"]) ** 2 + y["b"] ** 2, {"a": each, "b": each}
        ),
        psjax.ElementGroup(lambda y: (y["a"][1] - 1) ** 2, {"a": each}),
    ]
    groups += [psjax.ElementGroup(lambda y: y["a"].sum(), {"a": each}, outer=jnp.square)] * long_sum
    problem = psjax.Problem(groups, {"a": (40, 2), "b": 40}, fixed={"b": each == 3})
    result = psjax.minimize(problem, {"a": np.zeros((40, 2)), "b": np.zeros(40)})
    free, inverse = np.arange(120) != 83, np.zeros((120, 120))
    inverse[np.ix_(free, free)] = np.linalg.inv((result.hessian @ np.eye(120))[np.ix_(free, free)])
    blocks = result.hess_inv.blocks()
    assert_allclose(blocks["a"], inverse[:80, :80].reshape(40, 2, 40, 2)[each, :, each], atol=1e-10)
    assert_allclose(blocks["b"], inverse.diagonal()[80:, None, None], atol=1e-10)
    assert_allclose(result.hess_inv.diagonal(), inverse.diagonal(), atol=1e-10)


def test_hess_inv_names_a_variable_that_nothing_determines():
    result = psjax.minimize(psjax.Problem(decay().groups, 4), [*START, 0])
    with pytest.raises(np.linalg.LinAlgError, match="variable 3.*fixed"):
        result.hess_inv.diagonal()


def test_under_jit_vmap_and_grad(x64):
    def solve(scale, offset):
        problem = decay(WITH_OUTLIERS, psjax.Cauchy(scale), lower=0, fixed=[False, False, True])
        return psjax.minimize(problem, jnp.array([1.0, 1.0, offset]), ftol=1e-14)

    def solution(*data):
        result = solve(*data)
        return result.x, result

    with_slopes = jax.jacfwd(solution, (0, 1), has_aux=True)
    slopes, batch = jax.jit(jax.vmap(with_slopes))(np.array([0.1, 0.3]), np.array([0.5, 0.4]))
    direct, h = solve(0.3, 0.4), 1e-4
    assert batch.success.all()
    assert_allclose(batch.x[1], direct.x, rtol=1e-7)
    for slope, step in zip(slopes, h * np.eye(2), strict=True):
        ahead, behind = (solve(*([0.3, 0.4] + sign * step)).x for sign in (1, -1))
        assert_allclose(slope[1], (ahead - behind) / (2 * h), rtol=1e-4, atol=1e-6)
    member = jax.tree.map(lambda leaf: leaf[1], batch)
    assert_allclose(member.hess_inv.diagonal(), direct.hess_inv.diagonal(), rtol=1e-6)
    with pytest.raises(TypeError, match="one finished result"):
        batch.hess_inv  # noqa: B018


def test_in_single_precision_and_small_units():
    solve = jax.jit(lambda y: psjax.minimize(decay(y), START * [1e-6, 1, 1e-6], solver="pcg"))
    result = solve(1e-6 * Y)
    assert result.success and result.x.dtype == np.float32
    assert_allclose(result.x * np.array([1e6, 1, 1e6]), by_scipy().x, rtol=1e-4)


def test_a_fit_on_a_mesh_of_devices():
    problem = decay(WITH_OUTLIERS, psjax.Huber(0.1), fixed=np.arange(3) == 2)
    sharded = psjax.minimize(problem.shard(jax.make_mesh((jax.device_count(),), ("m",))), START)
    plain = psjax.minimize(problem, START)
    assert sharded.success
    assert_allclose(sharded.x, plain.x, rtol=1e-7)
    assert_allclose(sharded.hess_inv.diagonal(), plain.hess_inv.diagonal(), rtol=1e-6)


def test_a_fit_that_stalls_at_a_kink_names_the_element():
    def residual(y, target):
        return jnp.array([jnp.abs(y[0] * y[1] - target) + 1, y[0] - 2 * y[1] + y[0] ** 2])

    group = psjax.ResidualGroup(residual, [[0, 1], [2, 3]], params=[0.0, 0.5], name="kinks")
    result = psjax.minimize(psjax.Problem([group], 4, fixed=np.arange(4) < 2), [0, 0, 3, 2])
    assert result.nit < 500
    assert result.fun < 1 + 1e-9 if result.success else "'kinks', element 1" in result.message


def test_a_resumed_fit_has_the_same_iterates(compiled, tmp_path):
    problem, start = decay(WITH_OUTLIERS, psjax.Huber(0.02), fixed=np.arange(3) == 2), [9, 9, 0.5]
    whole = psjax.minimize(problem, start)
    for limit in range(1, whole.nit + 2):
        resumed = psjax.minimize(problem, start, checkpoint=tmp_path / "run", max_iterations=limit)
    assert whole.nit > 5 and resumed.success
    assert_array_equal(resumed.history.fun, whole.history.fun)
    assert_array_equal(resumed.hessian.blocks[0], whole.hessian.blocks[0])
    with pytest.raises(ValueError, match="another problem"):
        psjax.minimize(decay(WITH_OUTLIERS, psjax.Huber(0.02)), start, checkpoint=tmp_path / "run")


def test_a_study_compares_gauss_newton_and_holds_fixed_variables():
    case = psjax.study.Case("decay", 3, lambda: (decay(fixed=np.arange(3) == 2), START))
    methods = [*psjax.study.methods(["gauss-newton", "auto"], "pcg"), psjax.study.LBFGSB()]
    costs = [run.fun for run in psjax.study.run(case, methods) if run.success]
    assert len(costs) == 3 and np.ptp(costs) < 1e-9 and min(costs) > 2 * by_scipy().cost


@pytest.mark.parametrize(
    ("fn", "loss", "error", "words"),
    [
        (lambda y: (y[0], y[1]), None, ValueError, "one array.*a tuple of shape"),
        (lambda y: y[:0], None, ValueError, r"one array.*shape \(0,\)"),
        (lambda y: None, None, ValueError, "returns None"),
        (lambda y: 1j * y, None, TypeError, "complex"),
        (jnp.sin, psjax.Huber(-1.0), ValueError, "scale of the Huber loss must be .*positive"),
        (jnp.sin, psjax.Cauchy(0), ValueError, "positive"),
        (jnp.sin, psjax.SoftL1(np.nan), ValueError, "finite"),
        (jnp.sin, psjax.Huber, TypeError, "loss must be a function"),
        (jnp.sin, "huber", TypeError, "psjax.Huber"),
        (jnp.sin, lambda z: jnp.array([z, z]), ValueError, "loss must return a scalar"),
        (jnp.sin, lambda z: jnp.log(z - 5), ValueError, "value is nan"),
    ],
)
def test_a_bad_residual_or_loss_is_refused_by_name(fn, loss, error, words):
    with pytest.raises(error, match=words) as caught:
        group = psjax.ResidualGroup(fn, [[0, 1]], loss=loss, name="views")
        psjax.minimize(psjax.Problem([group], 2), [1, 1])
    assert "group 'views'" in str(caught.value)


def test_bad_masks_and_tolerances_are_refused():
    with pytest.raises(TypeError, match="mask of True and False"):
        decay(fixed=[0, 2])
    with pytest.raises(ValueError, match=r"fixed\[:, None\]"):
        psjax.Problem([psjax.ResidualGroup(jnp.sin, [[0]])], (5, 2), fixed=np.ones(5, bool))
    with pytest.raises(ValueError, match=r"x\[2\] is fixed at its start, which lies outside"):
        psjax.minimize(decay(lower=0.1, fixed=np.arange(3) == 2), START)
    with pytest.raises(ValueError, match="ftol must be zero or more"):
        psjax.minimize(decay(), START, ftol=-1)
    with pytest.raises(ValueError, match="takes no ftol"):
        psjax.minimize(decay(), START, ftol=1e-6, preset="sbmin")


def test_a_square_that_is_subtracted_does_not_spoil_the_bend():
    quartic = psjax.ElementGroup(lambda y: 3 * (y[0] ** 2) ** 2, [[0], [1]])
    product = psjax.ElementGroup(lambda y: -2 * (y[0] * y[1]) ** 2, [[0, 1]])
    result = psjax.minimize(psjax.Problem([quartic, product], 2), [1, 0.1])
    assert result.success and result.fun < 1e-12


def test_a_fit_of_few_parameters_whose_many_rows_are_in_a_large_group():
    for seed in range(6):
        rng, m = np.random.default_rng(seed), 70_000
        crossed, y = np.c_[rng.integers(5, size=m), 5 + rng.integers(3, size=m)], rng.normal(size=m)
        variance = 0.7 + 0.1 * seed
        group = psjax.ElementGroup(
            lambda u, y, v: (u.sum() - y) ** 2 / (2 * v), crossed, params=y, args=variance
        )
        result = psjax.minimize(psjax.Problem([group], 8), np.zeros(8))
        least = np.linalg.lstsq(design := np.eye(8)[crossed].sum(axis=1), y)[0]
        assert result.fun == pytest.approx(((design @ least - y) ** 2).sum() / (2 * variance))
