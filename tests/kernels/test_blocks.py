import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from psjax._kernels import blocks

nonconvexity, is_nonconvex = jax.jit(blocks.nonconvexity), jax.jit(blocks.is_nonconvex)


@pytest.mark.parametrize("size", [1, 2, 3, 6, 20])
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), scale=st.sampled_from([1e-9, 1.0, 1e9]))
def test_nonconvexity_brackets_the_least_eigenvalue(x64, size, seed, scale):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(30, size, size))
    matrices = scale * (a + a.mT + rng.uniform(0, 4 * size**0.5, (30, 1, 1)) * np.eye(size))
    matrices[0] = 0
    matrices[1] = scale * np.outer(a[1, 0], a[1, 0])
    deficit = np.maximum(-np.linalg.eigvalsh(matrices)[:, 0], 0)
    norm = np.linalg.norm(matrices, axis=(1, 2))
    roots = 10 ** rng.uniform(-6, 6, (size, 30))  # Other units, and a metric that undoes them.
    in_units = matrices.transpose(1, 2, 0) * roots * roots[:, None]
    found = np.asarray(nonconvexity(in_units, roots**2))
    assert is_nonconvex(in_units)[deficit > 1e-12 * norm].all()
    assert not is_nonconvex(in_units)[deficit <= 1e-15 * norm].any()
    assert (found >= deficit - 1e-13 * norm).all()
    assert (found <= 1.2 * np.maximum(deficit, 2.0**-16 * norm)).all()
    assert (found[deficit <= 1e-15 * norm] == 0).all()


@pytest.mark.parametrize("size", [1, 4, 20])
def test_products_agree_with_einsum(x64, size):
    rng = np.random.default_rng(size)
    a, v = rng.normal(size=(size, size, 5)), rng.normal(size=(size, 5))
    a = a + a.swapaxes(0, 1)
    assert_allclose(blocks.apply(a, v), np.einsum("ijm,jm->im", a, v))
    assert_allclose(blocks.dot(v, a[0]), np.einsum("im,im->m", v, a[0]))
    assert_allclose(blocks.diagonal(a), np.einsum("iim->im", a))
