import numpy as np
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from psjax._multigrid import Assembly, separator_size
from psjax._multigrid.coarsening import Pairs
from psjax._multigrid.dense import Coarsest
from psjax._multigrid.matrix import sweep_backward, sweep_forward


def dense_of(a):
    return (a.lower() + a.lower().T).toarray()


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.integers(1, 40))
def test_assembly_sweeps_and_coarse_matrices_match_dense_algebra(seed, n):
    rng = np.random.default_rng(seed)
    rows, columns = np.c_[rng.integers(-1, n + 1, (2, 5 * n)), [np.arange(n)] * 2]
    entries = np.r_[-rng.random(5 * n), np.zeros(n)]
    inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < n)
    dense = sp.coo_array((entries[inside], (rows[inside], columns[inside])), (n, n)).toarray()
    dense += dense.T - np.diag(dense.diagonal())
    whole = Assembly.of(n, rows, columns).matrix(entries)
    assert_allclose(dense_of(whole), dense)

    free, shift = rng.random(n) < 0.8, abs(dense).sum(axis=1) + 0.1
    a, dense = whole.on(free, shift), (dense + np.diag(shift)) * free * free[:, None]
    b, regular = rng.normal(size=n) * free, dense + np.diag(1.0 * ~free)
    assert_allclose(a.times(b), dense @ b, atol=1e-12)
    assert_allclose(Coarsest(a).solve(b), np.linalg.solve(regular, b), atol=1e-9)

    x, residual = sweep_forward(a, inverse := free / regular.diagonal(), b)
    assert_allclose(x, np.linalg.solve(np.tril(regular), b), atol=1e-9)
    assert_allclose(residual, b - dense @ x, atol=1e-9)
    expected = x + np.linalg.solve(np.triu(regular), residual)
    sweep_backward(a, inverse, b, x)
    assert_allclose(x, expected, atol=1e-9)

    pairs = Pairs.of(whole.on(np.ones(n, bool), shift))
    p = 1.0 * (pairs.aggregates[:, None] == np.arange(pairs.size))
    assert set(p.sum(axis=0)) <= {1, 2, 3, 4}
    if pairs.size:
        assert_allclose(dense_of(pairs.coarse(a)), p.T @ dense @ p, atol=1e-12)


def test_the_separator_of_a_grid_is_a_diagonal_and_that_of_an_arrow_is_small():
    nodes = np.arange(900).reshape(30, 30)
    ends = [np.r_[nodes[part].ravel(), nodes.T[part].ravel()] for part in np.s_[1:, :-1]]
    assert separator_size(Assembly.of(900, *ends)) == 30
    chain = np.arange(899)
    assert separator_size(Assembly.of(900, np.r_[chain + 1, 0 * chain], np.r_[chain, chain])) <= 3
