"""Selected inversion, against the dense inverse."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from psjax import _ldl


@pytest.mark.parametrize("is_definite", [True, False])
@settings(max_examples=60)
@example(seed=0, n=1200, density=0.003)  # Its fronts have several strips, and borders.
@given(seed=st.integers(0, 10**6), n=st.integers(1, 150), density=st.floats(0, 0.1))
def test_the_entries_of_the_inverse_on_the_free_variables(is_definite, seed, n, density):
    """The indefinite matrices have tiny diagonal entries, which delay pivots and pair them."""
    rng = np.random.default_rng(seed)
    root = scipy.sparse.random_array((n, n), density=density, rng=rng).toarray()
    units = 10 ** rng.uniform(-6, 6, n)
    plain = root @ root.T + 0.1 * np.eye(n)
    if not is_definite:
        plain = root + root.T + np.diag(rng.choice([1e-3, -1e-3, 1, -1], n) * rng.uniform(1, 2, n))
    keep = rng.random(n) < 0.9
    free = keep & (rng.random(n) < 0.9)
    rows, columns = np.nonzero(np.tril(plain))
    values = (plain * units * units[:, None])[rows, columns]
    symbolic = _ldl.analyse(n, rows, columns, keep=keep)
    found = _ldl.decompose(symbolic, values, free, np.zeros(n)).inverse_entries()
    inverse = np.zeros((n, n))
    inverse[np.ix_(free, free)] = np.linalg.inv(plain[np.ix_(free, free)])
    found *= units[rows] * units[columns]
    assert_allclose(found, inverse[rows, columns], atol=1e-7 * abs(inverse).max())
    assert not found[~(free[rows] & free[columns])].any()
