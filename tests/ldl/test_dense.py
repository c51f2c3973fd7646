"""A small matrix as one dense front, against NumPy."""

import numpy as np
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from random_problems import dense_inertia, random_matrix

from psjax import _ldl

KINDS = st.sampled_from(["definite", "indefinite", "zero diagonal", "semidefinite", "singular"])
CASES = {"seed": st.integers(0, 10**6), "n": st.integers(1, 120), "density": st.floats(0.02, 0.6)}


def planned(matrix, rng):
    """Each entry is given in two parts, in either triangle; some variables are not free."""
    rows, columns = np.nonzero(np.tril(matrix))
    halves = np.tile(matrix[rows, columns] / 2, 2)
    keep = rng.random(len(matrix)) < 0.9
    plan = _ldl.Dense(np.r_[rows, columns], np.r_[columns, rows], keep)
    return plan, halves, keep & (rng.random(len(matrix)) < 0.9)


@settings(max_examples=300)
@given(kind=KINDS, **CASES)
@example(kind="singular", seed=29509, n=26, density=0.234375)  # a pivot of noise with a large term
@example(kind="semidefinite", seed=0, n=65, density=0.03125)  # a zero column in blocked code
def test_inertia_solves_and_directions(kind, seed, n, density):
    rng = np.random.default_rng(seed)
    matrix = random_matrix(kind, n, density, rng)
    plan, values, free = planned(matrix, rng)
    part = matrix[free][:, free]
    assume(free.any() and (inertia := dense_inertia(part)))
    factor = _ldl.decompose(plan, values, free, np.zeros(n))
    assert factor.inertia == inertia

    b = matrix @ (rng.normal(size=n) * free) * free
    x = factor.refined(factor.solve(b), b)
    assert not x[~free].any()
    assert_allclose(part @ x[free], b[free], atol=1e-10 * (1 + abs(x).max()))
    if factor.inertia.negative:
        direction = factor.negative_curvature([0])
        assert direction @ matrix @ direction < 0
    if factor.inertia.zero:
        assert_allclose(part @ factor.null_space()[free], 0, atol=1e-8)
    else:
        assert_allclose(factor.slogdet(), np.linalg.slogdet(part), atol=1e-7)
        assert b @ factor.solve_modified(b) > 0


@settings(max_examples=100)
@given(shift=st.floats(-0.5, 0.5), **CASES)
def test_choleskys_method_succeeds_on_definite_matrices_alone(shift, seed, n, density):
    rng = np.random.default_rng(seed)
    matrix = random_matrix("definite", n, density, rng)
    plan, values, free = planned(matrix, rng)
    part = (matrix + shift * np.eye(n))[free][:, free]
    assume(free.any() and abs(least := np.linalg.eigvalsh(part)[0]) > 1e-6)
    factor = _ldl.decompose_definite(plan, values, free, np.full(n, shift))
    assert (factor is not None) == (least > 0)
    if factor is not None:
        b = rng.normal(size=(n, 3))
        assert_allclose(part @ factor.solve(b)[free], b[free], atol=1e-7)


@settings(max_examples=100)
@given(**CASES)
def test_a_saddle_point_matrix_in_any_units(seed, n, density):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(m := n // 2, n))
    hessian = random_matrix("definite", n, density, rng)
    plain, units = (
        np.block([[hessian, rows.T], [rows, np.zeros((m, m))]]),
        rng.uniform(-4, 4, n + m),
    )
    matrix, free = plain * 10**units * 10 ** units[:, None], np.ones(n + m, bool)
    entries = np.nonzero(np.tril(matrix))
    factor = _ldl.decompose_saddle(
        _ldl.Dense(*entries, free), matrix[entries], free, 0 * units, 1e-8
    )
    assert factor.inertia == (n, m, 0)
    b = rng.normal(size=n + m)
    x, error = factor.solve_refined(b * 10**units, 1e-12)
    assert error < 1e-10
    assert_allclose(x * 10**units, np.linalg.solve(plain, b), atol=1e-6)
