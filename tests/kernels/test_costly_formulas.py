"""A formula of many operations is evaluated a block of elements at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psjax
from psjax._api.problem import objective_of

MIXING = np.random.default_rng(0).normal(size=(6, 6)) / 3


def network(y, target):
    hidden = MIXING[:, :2] @ y
    for _ in range(16):
        hidden = jnp.tanh(MIXING @ hidden)
    return y + hidden.reshape(2, -1).mean(axis=1) - target


def energy(y, target):
    return jnp.sum(network(y, target) ** 2) / 2


@pytest.mark.parametrize("count", [1025, 4999])
def test_blocks_give_the_derivatives_of_the_whole_group(count, x64):
    rng, pairs = np.random.default_rng(count), np.c_[:count, 1 : count + 1]
    targets, (x, v) = rng.normal(size=(count, 2)), rng.normal(size=(2, count + 1))
    problem = psjax.Problem([psjax.ElementGroup(energy, pairs, params=targets)], count + 1)
    assert 0 < objective_of(problem, np.dtype(float), x).padded().groups[0].functions.block < count

    result = psjax.minimize(problem, x, hessian="exact", max_iterations=0)
    whole = jax.value_and_grad(lambda x: jax.vmap(energy)(x[pairs], targets).sum())
    (value, gradient), (_, product) = jax.jvp(whole, (x,), (v,))
    assert_allclose(result.fun, value, rtol=1e-12)
    assert_allclose(result.jac, gradient, atol=1e-12)
    assert_allclose(result.hessian @ v, product, atol=1e-11)


def test_a_fit_in_blocks_finds_the_point_that_made_its_data(x64):
    truth, pairs = np.random.default_rng(1).normal(size=2002), np.c_[:2001, 1:2002]
    targets = jax.vmap(network, (0, None))(truth[pairs], 0.0)
    problem = psjax.Problem([psjax.ResidualGroup(network, pairs, params=targets)], 2002)
    result = psjax.minimize(problem, np.zeros(2002))
    assert result.success
    assert_allclose(result.x, truth, atol=1e-7)
