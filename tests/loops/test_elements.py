import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from psjax._loops import GroupLoops


@pytest.mark.parametrize("kind", ["none", "shared", "own"])
@settings(max_examples=12)
@given(
    seed=st.integers(0, 2**32),
    m=st.sampled_from([2, 1024, 2500]),
    k=st.integers(1, 4),
    r=st.integers(1, 4),
    width=st.integers(1, 3),
)
def test_each_loop_does_what_the_dense_matrices_would(kind, seed, m, k, r, width):
    rng, n = np.random.default_rng(seed), 9 * width
    nodes = rng.random((9, m)).argsort(axis=0)[:k]
    transform = rng.integers(-2, 3, (r, k, m if kind == "own" else 1)) * 1.0
    elements = GroupLoops.of(nodes, None if kind == "none" else transform, width)
    transform = np.eye(k)[..., None] if kind == "none" else transform
    local = np.kron(np.broadcast_to(transform.T, (m, k, len(transform))).mT, np.eye(width))
    u = local @ np.kron(np.eye(9)[nodes.T], np.eye(width))
    h = rng.normal(size=(m, u.shape[1], u.shape[1]))
    h, x, parts = h + h.mT, rng.normal(size=n), rng.normal(size=u.shape[:2])
    dense = (u.mT @ h @ u).sum(axis=0)

    def added(add, *arguments):
        add(vector := np.ones(n), *arguments)
        return vector - 1

    assert_allclose(elements.restrict(x, np.empty(parts.T.shape)).T, u @ x, atol=1e-12)
    assert_allclose(added(elements.add_lifted, parts.T), np.einsum("mr,mrn", parts, u), atol=1e-9)
    assert_allclose(added(elements.add_product, h.T, x), dense @ x, atol=1e-8)
    assert_allclose(added(elements.add_diagonal, h.T), dense.diagonal(), atol=1e-8)
    assert_allclose(elements.curvature(h.T, x), x @ dense @ x, atol=1e-7)
    if kind != "none":
        i, j = np.tril_indices(k * width)
        elements.lower_triangles(h.T, triangles := np.empty((len(i), m)))
        assert_allclose(triangles.T, (local.mT @ h @ local)[:, i, j], atol=1e-10)
