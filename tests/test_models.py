from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from psjax import _models


def update(model, b, s, y):
    """One element through the batched interface."""
    b, s, y = (np.asarray(a, float)[..., None] for a in (b, s, y))
    return np.asarray(model.update(b, SimpleNamespace(_scaled=False), s, y))[..., 0]


def inverse_bfgs(b, s, y):
    """The update of the inverse, which is another formula."""
    v = np.eye(len(s)) - np.outer(s, y) / (y @ s)
    return np.linalg.inv(v @ np.linalg.inv(b) @ v.T + np.outer(s, s) / (y @ s))


def inverse_sr1(b, s, y):
    h = np.linalg.inv(b)
    r = s - h @ y
    return np.linalg.inv(h + np.outer(r, r) / (r @ y))


def definite(rng, size):
    a = rng.normal(size=(size, size))
    return a @ a.T + np.eye(size)


@pytest.mark.parametrize(
    ("model", "reference"), [(_models.BFGS(), inverse_bfgs), (_models.SR1(), inverse_sr1)]
)
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([1, 4]))
def test_updates_agree_with_their_inverse_forms(x64, model, reference, seed, size):
    rng = np.random.default_rng(seed)
    b, s = definite(rng, size), rng.normal(size=size)
    y = definite(rng, size) @ s
    new = update(model, b, s, y)
    assert_allclose(new, reference(b, s, y), rtol=1e-7, atol=1e-9)
    assert_allclose(new @ s, y, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "s", "y"),
    [
        (_models.BFGS(), [1, 0], [-1, 0]),
        (_models.BFGS(), [1, 0], [0.9e-8, 1]),
        (_models.BFGS(), [1, 0], [0, 0]),
        (_models.BFGS(), [0, 0], [0, 0]),
        (_models.SR1(), [1, 0], [1 + 0.9e-8, 1]),
        (_models.SR1(), [1, 2], [1, 2]),
        (_models.SR1(), [0, 0], [0, 0]),
    ],
)
def test_the_reports_skipping_rules(x64, model, s, y):
    assert_array_equal(update(model, np.eye(2), s, y), np.eye(2))


@pytest.mark.parametrize(("model", "y"), [(_models.BFGS(), 1.1e-8), (_models.SR1(), 1 + 1.1e-8)])
def test_updates_just_inside_the_rules_are_made(x64, model, y):
    assert update(model, np.eye(2), [1, 0], [y, 1])[1, 1] > 1e7
