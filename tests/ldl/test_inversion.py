"""Selected inversion, against the dense inverse."""

import numpy as np
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from psjax import _ldl


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 150), density=st.floats(0, 0.1))
def test_the_diagonal_of_the_inverse_on_the_free_variables(seed, n, density):
    rng = np.random.default_rng(seed)
    root = scipy.sparse.random_array((n, n), density=density, rng=rng).toarray()
    units = 10 ** rng.uniform(-6, 6, n)
    plain = root @ root.T + 0.1 * np.eye(n)
    keep = rng.random(n) < 0.9
    free = keep & (rng.random(n) < 0.9)
    rows, columns = np.nonzero(np.tril(plain))
    values = (plain * units * units[:, None])[rows, columns]
    symbolic = _ldl.analyse(n, rows, columns, keep=keep)
    found = _ldl.decompose_definite(symbolic, values, free, np.zeros(n)).inverse_diagonal()
    assert_allclose((found * units**2)[free], np.diag(np.linalg.inv(plain[free][:, free])), 1e-9)
    assert not found[~free].any()
