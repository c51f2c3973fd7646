"""A solve under jit and vmap, and in single precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psjax
from psjax._solvers import workspace

N = 12
PAIRS = np.arange(N - 1)[:, None] + [0, 1]


def link(y, weight, stiffness):
    return stiffness * (y[0] - y[1]) ** 2 + y[0] - weight * jnp.log(y[0]) + y[1] ** 2


def solve(weights, stiffness, upper, x0, **options):
    group = psjax.ElementGroup(link, PAIRS, params=weights, args=stiffness)
    return psjax.minimize(psjax.Problem([group], N, upper=upper), x0, **options)


DATA = np.linspace(1, 9, N - 1), 2.0, 1.5, np.ones(N)


def test_jit_gives_the_direct_result_as_a_pytree_and_keeps_its_analysis(x64, monkeypatch):
    direct = solve(*DATA, solver="multifrontal")
    made, make = [], workspace.Workspace
    monkeypatch.setattr(workspace, "Workspace", lambda pattern: made.append(1) or make(pattern))
    compiled = jax.jit(lambda *data: solve(*data, solver="multifrontal"))
    compiled(DATA[0] + 1, *DATA[1:]).x.block_until_ready()
    result = compiled(*DATA)
    assert_allclose(result.x, direct.x, rtol=1e-12)
    assert isinstance(result.x, jax.Array) and result.success
    assert (result.nit, result.stats.factorizations) == (direct.nit, direct.stats.factorizations)
    assert result.message == direct.message
    assert len(made) == 1


@pytest.mark.parametrize(
    "options", [{}, {"solver": "multifrontal", "hessian": "bfgs", "preset": "sbmin"}]
)
def test_each_member_of_a_batch_has_its_own_outcome(x64, options):
    uppers, starts = np.array([1.5, 0.5, 9, 9]), np.array([1, 0.1, -1, 3])[:, None] * np.ones(N)
    batch = jax.vmap(lambda u, x0: solve(*DATA[:2], u, x0, **options))(uppers, starts)
    assert batch.status.tolist() == [0, 0, psjax.Status.INVALID_START, 0]
    assert "NaN" in batch.message[2]
    for i in (0, 1, 3):
        alone = solve(*DATA[:2], uppers[i], starts[i], **options)
        assert_allclose(batch.x[i], alone.x, rtol=1e-9)
        assert (batch.nit[i], batch.nfev[i]) == (alone.nit, alone.nfev)


def test_a_batch_ends_though_f_is_nan_where_one_gradient_is_finite(x64):
    element = psjax.ElementGroup(lambda y: y[0] - jnp.log(y[0]) + (y[1] - y[0]) ** 2, [[0, 1]])
    problem = psjax.Problem([element], 2)
    batch = jax.vmap(lambda x0: psjax.minimize(problem, x0))(jnp.array([[3.0, 1], [-1, 1]]))
    assert batch.status.tolist() == [0, psjax.Status.INVALID_START]


@pytest.mark.parametrize(
    ("flag", "options"), [(False, {}), (True, {"solver": "multifrontal", "hessian": "sr1"})]
)
def test_single_precision_converges_to_its_own_tolerance(flag, options):
    data = 100 * DATA[0], 300.0, 15.0, np.ones(N, np.float32)
    with jax.enable_x64(flag):
        result = jax.jit(lambda *data: solve(*data, **options))(*data)
    assert result.x.dtype == result.fun.dtype == np.float32
    assert result.success
    assert_allclose(result.x, solve(*data).x, rtol=1e-4)


@pytest.mark.parametrize(
    "option",
    [{"callback": print}, {"time_limit": 1}, {"progress": True}, {"checkpoint": "run.npz"}],
)
def test_options_that_need_the_host_say_so(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} cannot work inside jit"):
        jax.jit(lambda: solve(*DATA, **option))()


def test_traced_indices_are_refused():
    with pytest.raises(TypeError, match="indices are traced.*NumPy"):
        jax.jit(lambda pairs: psjax.ElementGroup(link, pairs))(PAIRS)


@pytest.mark.parametrize("solver", ["pcg", "pcg-band"])
def test_the_cg_path_and_its_derivative_lower_for_cuda_without_a_callback(x64, solver):
    def loss(weights):
        return solve(weights, *DATA[1:], solver=solver).x.sum()

    text = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])(
        DATA[0]
    ).mlir_module()
    assert "stablehlo.while" in text
    assert "stablehlo.custom_call" not in text
