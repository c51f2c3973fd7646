import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import derivatives, draw

import psjax

DENSE = np.array(
    [[4, 1, 0, 0, 2], [1, 0, 0, 3, 0], [0, 0, 0, 0, 0], [0, 3, 0, 5, 0], [2, 0, 0, 0, 1]]
)
EIGENVALUES = np.linalg.eigvalsh(DENSE)
B = DENSE @ np.arange(5.0)


def messy():
    """Duplicates, unsorted indices, and a stored zero whose mirror image is not stored."""
    data = [2, 3, 1, 1, 0, 3, 1, 5, 3, 1, 1, 1]
    indices = [4, 0, 1, 0, 3, 3, 0, 3, 1, 4, 0, 0]
    return sp.csr_array((np.array(data, float), indices, [0, 5, 7, 7, 9, 12]), shape=(5, 5))


@pytest.mark.parametrize(
    "matrix",
    [sp.coo_array(DENSE).asformat(f) for f in ("coo", "csr", "csc", "lil", "dok", "dia", "bsr")]
    + [sp.csc_matrix(DENSE.astype(t)) for t in (np.uint8, np.float32, np.longdouble)]
    + [messy(), messy().tocoo(), messy().T],
)
def test_any_format_gives_the_same_answer_and_is_left_alone(matrix):
    stored = matrix.nnz
    for factor in (psjax.ldl(matrix), psjax.ldl(sp.csr_array(DENSE * 2.0)).refactor(matrix)):
        assert factor.inertia == ((EIGENVALUES > 1e-9).sum(), (EIGENVALUES < -1e-9).sum(), 1)
        assert_allclose(factor.solve(B), [0, 1, 0, 3, 4], atol=1e-13)
    assert matrix.nnz == stored
    assert_array_equal(matrix.toarray(), DENSE)


def test_a_partitioned_hessian_is_factored_from_its_elements():
    problem, f, x = draw(0, "plain", width=2, repeats=True)
    factor = psjax.ldl(problem.hessian(x)).refactor(problem.hessian(x / 2))
    dense = derivatives(f, x / 2)[2]
    assert factor.inertia.negative == (np.linalg.eigvalsh(dense) < 0).sum()
    assert_allclose(factor.solve(x.ravel()), np.linalg.solve(dense, x.ravel()), rtol=1e-8)
    again = factor.refactor(problem.hessian(x / 2).to_scipy())
    assert_allclose(again.solve(x.ravel()), factor.solve(x.ravel()), rtol=1e-8)


def test_empty_matrices():
    assert psjax.ldl(sp.csr_array((0, 0))).solve(np.zeros(0)).shape == (0,)
    assert psjax.ldl(sp.csr_array((3, 3))).inertia == (0, 0, 3)


def changed(i, j, value, mirror=False):
    dense = DENSE.astype(float)
    dense[i, j] = value
    dense[j, i] = value if mirror else dense[j, i]
    return sp.csr_array(dense)


@pytest.mark.parametrize(
    ("matrix", "error", "words"),
    [
        (sp.csr_array(np.ones((2, 3))), ValueError, r"not square.*\(2, 3\)"),
        (
            changed(3, 1, 7),
            ValueError,
            r"not symmetric: entry \(3, 1\) is 7.0 and entry \(1, 3\) is 3",
        ),
        (sp.triu(sp.csr_array(DENSE)), ValueError, "not symmetric.*both triangles"),
        (changed(0, 4, np.nan), ValueError, r"NaN.*\(4, 0\)"),
        (changed(0, 0, np.inf), ValueError, r"infinity.*\(0, 0\)"),
        (sp.csr_array(DENSE * 1j), TypeError, "complex"),
        (DENSE, TypeError, "csr_array"),
        (sp.csr_array(([1.0], [7], [0, 1, 1]), shape=(2, 2)), ValueError, "indices"),
    ],
)
def test_bad_matrices(matrix, error, words):
    with pytest.raises(error, match=words):
        psjax.ldl(matrix)
    with pytest.raises(error, match=words):
        psjax.ldl(sp.csr_array(DENSE)).refactor(matrix)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda f: f.refactor(changed(4, 3, 1, mirror=True)), r"same pattern.*\(4, 3\)"),
        (lambda f: f.refactor(sp.eye_array(4)), "same pattern.*4 rows"),
        (lambda f: f.refactor(shift=np.ones(4)), "shift"),
        (lambda f: f.refactor(free=[0, 1, 2, 3, 4]), "Boolean mask"),
        (lambda f: f.solve(np.ones(4)), r"shape \(4,\)"),
        (lambda f: f.solve([0, np.nan, 0, 0, 0]), "row 1"),
        (lambda f: f.negative_curvature(1), "1 negative eigenvalues"),
        (lambda f: psjax.ldl(sp.eye_array(3), ordering=[0, 1, 1]), "each integer from 0 to 2"),
        (lambda f: psjax.ldl(sp.eye_array(3), ordering="rcm"), "'amd', 'metis'"),
        (lambda f: psjax.ldl(sp.eye_array(10**5), memory_limit=1e5), r"about 0\.0\d+ GB.*pcg"),
    ],
)
def test_bad_requests(call, words):
    with pytest.raises(ValueError, match=words):
        call(psjax.ldl(sp.csr_array(DENSE)))


def test_unsorted_indices_are_not_taken_for_another_pattern(monkeypatch):
    jacobian = sp.random_array((60, 40), density=0.1, rng=0, format="csr")
    factor, product = psjax.ldl(jacobian.T @ jacobian, shift=1), 2 * (jacobian.T @ jacobian)
    indices = product.indices.copy()
    assert not product.has_sorted_indices
    monkeypatch.delattr("psjax._ldl.matrices.Reader._fit")  # That is the slow way.
    x = factor.refactor(product).solve(np.ones(40))
    assert np.allclose(product @ x + x, 1) and (product.indices == indices).all()
