import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from psjax import _loops


@settings(max_examples=25)
@given(seed=st.integers(0, 2**32), m=st.sampled_from([1, 1024, 2500]), r=st.integers(1, 5))
def test_each_measure_is_its_formula(seed, m, r):
    rng = np.random.default_rng(seed)
    (s, g0, g1), (f0, f1), h = (
        rng.normal(size=(k, *rest)) for k, *rest in [(3, r, m), (2, m), (r, r, m)]
    )
    h, noise, sizes = h + h.swapaxes(0, 1), rng.random(m), rng.random((r, m))
    f1[0] = np.nan

    trapezoid = ((g0 + g1) * s).sum(axis=0) / 2
    change = np.where(abs(f1 - f0 - trapezoid) <= noise, trapezoid, f1 - f0)
    expected = (g0 * s).sum(axis=0), change, 2 * (trapezoid - change)
    assert_allclose(_loops.changes(s, g0, g1, f0, f1, noise), expected, atol=1e-12)
    assert_allclose(_loops.quadratic_forms(h, s), np.einsum("im,ijm,jm->m", s, h, s), atol=1e-12)

    terms = abs(g0) + abs(np.einsum("iim->im", h)) * sizes
    terms = abs(g0) + abs(np.einsum("iim->im", h)) * sizes
    expected = 0.1 * (abs(f0) + (terms * sizes).sum(axis=0))
    assert_allclose(_loops.rounding_errors(0.1, f0, g0, h, sizes), expected)
