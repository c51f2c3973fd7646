import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import threadpoolctl
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import dense_inertia, random_matrix

import psjax
from psjax._ldl import traversal

seeds = st.integers(0, 10**6)
orderings = st.sampled_from(["auto", "amd", "metis", "levels", "random"])


def backward_error(a, x, b):
    size = abs(a).sum(axis=1).max() * abs(x).max() + abs(b).max()
    return abs(a @ x - b).max() / max(size, 1e-300)


def grid(*sides):
    matrix = sp.csr_array((1, 1))
    for side in sides:
        matrix = sp.kronsum(
            matrix, sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
        )
    return sp.csr_array(matrix)


def grid_eigenvalues(*sides):
    lines = [2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1)) for side in sides]
    return sum(np.ix_(*lines)).ravel()


@pytest.mark.parametrize(
    "kind", ["definite", "indefinite", "zero diagonal", "semidefinite", "singular"]
)
@settings(max_examples=150)
@given(
    seed=seeds,
    n=st.integers(1, 130),
    density=st.sampled_from([0.01, 0.04, 0.3]),
    ordering=orderings,
)
def test_against_dense_numpy(kind, seed, n, density, ordering):
    rng = np.random.default_rng(seed)
    dense = random_matrix(kind, n, density, rng)
    factor = psjax.ldl(
        sp.csr_array(dense), ordering=rng.permutation(n) if ordering == "random" else ordering
    )
    if (inertia := dense_inertia(dense)) is None:
        assert sum(factor.inertia) == n
        return
    assert factor.inertia == inertia
    b = dense @ rng.normal(size=(n, 3))
    assert backward_error(dense, factor.solve(b), b) < 1e-14
    assert backward_error(dense, factor.solve(b[:, 0]), b[:, 0]) < 1e-14
    assert backward_error(dense, factor.solve(b, refine=False), b) < 1e-10
    _, negative, zero = inertia
    if negative:
        rays = np.array([factor.negative_curvature(k) for k in range(negative)])
        assert np.linalg.eigvalsh(rays @ dense @ rays.T).max() < 0
    basis = factor.null_space()
    assert basis.shape == (n, zero)
    if zero:
        assert np.linalg.matrix_rank(basis) == zero
        assert abs(dense @ basis).max() <= 1e-9 * abs(dense).max()
        assert factor.slogdet() == (0, -np.inf)
    else:
        assert_allclose(factor.slogdet(), np.linalg.slogdet(dense), rtol=1e-8, atol=1e-7)


@settings(max_examples=60)
@given(seed=seeds, n=st.integers(2, 80), kind=st.sampled_from(["definite", "indefinite"]))
def test_refactoring_with_new_values_a_shift_and_a_free_set(seed, n, kind):
    rng = np.random.default_rng(seed)
    dense = random_matrix(kind, n, 0.05, rng)
    first = psjax.ldl(sp.csr_array(dense))
    b = rng.normal(size=n)
    before = first.solve(b)
    scale, shift, free = rng.uniform(0.5, 2, n), rng.uniform(1, 2, n), rng.random(n) < 0.7
    changed = dense * np.outer(scale, scale)
    second = first.refactor(sp.csr_array(changed)).refactor(shift=shift).refactor(free=free)
    part = (changed + np.diag(shift))[np.ix_(free, free)]
    assert second.analysis is first.analysis
    assert second.inertia == (dense_inertia(part) or second.inertia)
    assert_allclose(second.solve(b)[free], np.linalg.solve(part, b[free]), rtol=1e-7, atol=1e-9)
    assert not second.solve(b)[~free].any()
    assert_array_equal(first.solve(b), before)


@settings(max_examples=60)
@given(seed=seeds, n=st.integers(1, 90), density=st.sampled_from([0.005, 0.02]), ordering=orderings)
def test_predictions_agree_with_a_dense_elimination(seed, n, density, ordering):
    rng = np.random.default_rng(seed)
    dense = random_matrix("definite", n, density, rng)
    factor = psjax.ldl(
        sp.csr_array(dense), ordering=rng.permutation(n) if ordering == "random" else ordering
    )
    order = factor.analysis.permutation
    filled = dense[np.ix_(order, order)] != 0
    for k in range(n):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k:, k])
    counts = np.tril(filled).sum(axis=0)
    assert factor.nnz == factor.analysis.entries == counts.sum()
    assert factor.analysis.operations == (counts**2).sum()
    assert factor.fill_ratio == counts.sum() / np.count_nonzero(np.tril(dense))
    assert not (factor.pattern().toarray() & ~np.tril(filled)).any()


@settings(max_examples=30)
@given(seed=seeds, decades=st.sampled_from([0, 4, 10]))
def test_badly_scaled_saddle_points(seed, decades):
    rng = np.random.default_rng(seed)
    n, m = 144, 40
    constraints = sp.eye_array(m, n) + sp.random_array((m, n), density=0.02, rng=rng) / 8
    scale = sp.diags_array(10 ** rng.uniform(-decades, decades, n + m))
    matrix = scale @ sp.block_array([[grid(12, 12), constraints.T], [constraints, None]]) @ scale
    factor, b = psjax.ldl(matrix), scale @ rng.normal(size=n + m)
    x = factor.solve(b)
    assert factor.inertia == (n, m, 0)
    assert (abs(matrix @ x - b) <= 1e-14 * (abs(matrix) @ abs(x) + abs(b))).all()


@pytest.mark.parametrize(
    ("sides", "shift"),
    [((150, 150), 0), ((150, 150), -0.731), ((24, 24, 24), 0), ((24, 24, 24), -1.3)],
)
def test_grids_large_enough_for_threads_give_the_same_bits_each_time(sides, shift):
    matrix, eigenvalues = grid(*sides), grid_eigenvalues(*sides) + shift
    b = np.random.default_rng(0).normal(size=(len(eigenvalues), 2))
    factor = psjax.ldl(matrix, shift=shift)
    x = factor.solve(b)
    assert factor.inertia == ((eigenvalues > 0).sum(), (eigenvalues < 0).sum(), 0)
    assert factor.slogdet()[1] == pytest.approx(np.log(abs(eigenvalues)).sum())
    assert backward_error(matrix + shift * sp.eye_array(len(b)), x, b) < 1e-14
    assert_array_equal(factor.refactor(matrix).solve(b), x)
    assert_array_equal(psjax.ldl(matrix, shift=shift).solve(b), x)


def test_threads_share_the_work_and_any_thread_may_ask_for_it(monkeypatch):
    matrix, b, seen = grid(30, 30, 30), np.ones(30**3), []
    factor_fronts = traversal.factor_fronts

    def watched(*arguments):
        blas = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        seen.append((threading.get_ident(), max(each["num_threads"] for each in blas)))
        return factor_fronts(*arguments)

    monkeypatch.setattr(traversal, "factor_fronts", watched)
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        here = psjax.ldl(matrix).solve(b, refine=False)
        there = pool.submit(lambda: psjax.ldl(matrix).solve(b, refine=False)).result()
    assert_array_equal(here, there)
    for (one, blas_in_one), (other, blas_in_other) in (seen[:2], seen[3:5]):
        assert one != other and blas_in_one == blas_in_other == 1


def test_a_singular_system_without_a_solution_is_warned_of():
    matrix = sp.csr_array(np.eye(50) - np.roll(np.eye(50), 1, 0))
    matrix, b = matrix @ matrix.T, np.arange(50.0)
    with pytest.warns(scipy.linalg.LinAlgWarning, match="not in its range"):
        psjax.ldl(matrix).solve(np.c_[b - b.mean(), b])
    with warnings.catch_warnings(action="error"):
        assert_allclose(matrix @ psjax.ldl(matrix).solve(b - b.mean()), b - b.mean(), atol=1e-9)


def test_the_memory_limit_holds_when_pivots_are_delayed():
    """Each zero pivot waits for the three dense rows, so the last front holds every variable."""
    coupling = sp.csr_array(np.random.default_rng(0).normal(size=(3, 1500)))
    matrix = sp.block_array([[None, coupling.T], [coupling, sp.eye_array(3)]])
    limit = 3 * psjax.ldl_analysis(matrix).memory
    assert limit < 8 * 1500**2 and psjax.ldl(matrix).inertia == (3, 3, 1497)
    with pytest.raises(MemoryError, match="delayed pivots"):
        psjax.ldl(matrix, memory_limit=limit)
    easy = grid(40, 40)
    assert (
        psjax.ldl(easy, shift=-0.01, memory_limit=psjax.ldl_analysis(easy).memory).inertia.zero == 0
    )


def test_a_blas_with_64_bit_integers():
    """NumPy's own OpenBLAS is one, in the wheels for most systems."""
    libraries = threadpoolctl.threadpool_info()
    if not (paths := [each["filepath"] for each in libraries if "openblas64_" in each["filepath"]]):
        pytest.skip("there is no such library here")
    code = """if True:
        import ctypes, sys, numba.extending, numpy as np, scipy.sparse
        blas = ctypes.CDLL(sys.argv[1])
        numba.extending.get_cython_function_address = lambda module, name: ctypes.cast(
            getattr(blas, f"scipy_{name}_64_"), ctypes.c_void_p).value
        import psjax
        a = np.random.default_rng(0).normal(size=(90, 90))
        rows = [a @ a.T, None, a], [None, a @ a.T, a], [a.T, a.T, 9 * np.eye(90)]
        a = scipy.sparse.block_array(rows)
        x = psjax.ldl(a, shift=1).solve(np.ones((270, 2)), refine=False)
        assert np.allclose(a @ x + x, 1)
    """
    assert subprocess.run([sys.executable, "-c", code, paths[0]]).returncode == 0


def test_every_pivot_delayed_to_the_root_still_fits():
    n = 600
    tiny = sp.diags_array(np.full(n, 1e-9))
    coupling = sp.csr_array(np.random.default_rng(0).normal(size=(3, n)))
    matrix = sp.block_array([[tiny, coupling.T], [coupling, None]])
    factor, b = psjax.ldl(matrix), np.ones(n + 3)
    assert factor.inertia == (n, 3, 0)
    assert backward_error(matrix, factor.solve(b), b) < 1e-14


def test_orderings_keep_fill_low():
    shuffled = np.random.default_rng(0).permutation(60 * 60)
    banded = psjax.ldl_analysis(grid(60, 60), ordering=np.arange(60 * 60)).entries
    for ordering in ("amd", "metis", "levels"):
        assert (
            psjax.ldl_analysis(grid(60, 60)[shuffled][:, shuffled], ordering=ordering).entries
            < banded / 3
        )
    n = 20_000
    arrow = sp.lil_array(grid(n))
    arrow[0, :] = arrow[:, 0] = 1
    assert psjax.ldl_analysis(arrow).entries == 3 * n - 3
    blocks = psjax.ldl_analysis(sp.kron(grid(20, 20), np.ones((3, 3))))
    assert blocks.entries <= 9.5 * psjax.ldl_analysis(grid(20, 20)).entries


def test_a_cube_is_dissected_by_levels():
    cube = grid(24, 24, 24)
    chosen, by_metis = psjax.ldl_analysis(cube), psjax.ldl_analysis(cube, ordering="metis")
    assert chosen.ordering == "levels"
    assert chosen.entries < by_metis.entries
