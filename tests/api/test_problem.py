import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from random_problems import LAYOUTS, derivatives, draw

import psjax

PAIRS = np.arange(4)[:, None] + [0, 1]


def spring(y):
    return (y[0] - y[1]) ** 2


@pytest.mark.parametrize(
    ("layout", "width", "repeats"),
    [(layout, None, False) for layout in LAYOUTS]
    + [("plain", 2, True), ("own transforms", 3, False), ("long", 2, True)],
)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_derivatives_agree_with_those_of_the_summed_function(layout, width, repeats, seed):
    problem, f, x = draw(seed, layout, width=width, repeats=repeats)
    value, gradient, dense = derivatives(f, x)
    hessian = problem.hessian(x)
    assert_allclose(problem.value(x), value, rtol=1e-13)
    assert_allclose(problem.value_and_grad(x)[1], gradient, atol=1e-11)
    assert_allclose(hessian.to_scipy().toarray(), dense, atol=1e-11)
    assert_allclose(hessian.diagonal(), np.diag(dense), atol=1e-11)
    assert_allclose(hessian @ x, (dense @ x.ravel()).reshape(x.shape), atol=1e-10)


def test_hessian_multiplies_columns_and_keeps_internal_variables():
    group = psjax.ElementGroup(lambda y: y[0] ** 2, PAIRS, transform=[[1, -1]])
    hessian = psjax.Problem([group], 5).hessian(np.zeros(5))
    difference = np.diff(np.eye(5), axis=0)
    assert hessian.blocks[0].shape == (4, 1, 1)
    assert_allclose(hessian @ np.eye(5)[:, :3], 2 * (difference.T @ difference)[:, :3])
    with pytest.raises(ValueError, match=r"\(5, 5\).*\(4,\)"):
        hessian @ np.ones(4)


def test_params_and_args_are_passed_after_what_was_given():
    x, weights = np.arange(5.0) ** 2, np.arange(4.0)
    groups = [
        psjax.ElementGroup(lambda y, p: p["w"] * y[0], PAIRS, params={"w": weights.tolist()}),
        psjax.ElementGroup(lambda y, a: a[0] * y[1] ** a[1], PAIRS, args=(0.5, 2)),
        psjax.ElementGroup(lambda y, p, a: p * a * y[0], PAIRS, params=weights, args=10),
    ]
    expected = 11 * weights @ x[:4] + 0.5 * np.sum(x[1:] ** 2)
    assert psjax.Problem(groups, 5).value(x) == pytest.approx(expected)


def test_direct_calls_compute_in_float64_and_leave_the_flag_alone():
    problem = psjax.Problem([psjax.ElementGroup(spring, PAIRS)], 5)
    value, gradient = problem.value_and_grad([1, 1 + 2.0**-40, 1, 1, 1])
    assert value == 2 * 2.0**-80
    assert isinstance(gradient, np.ndarray)
    assert not jax.config.jax_enable_x64


def test_a_problem_keeps_its_own_copy_of_the_data():
    weights, indices = np.ones(4), PAIRS.copy()
    problem = psjax.Problem([psjax.ElementGroup(lambda y, w: w * y[1], indices, params=weights)], 5)
    weights[:], indices[:] = 7, 0
    assert problem.value(np.arange(5)) == 10


def test_printing_shows_groups_counts_and_sizes():
    group = psjax.ElementGroup(lambda y: y[0, 0], PAIRS, transform=[[1, -1]], name="[bold]x\n")
    lines = str(psjax.Problem([group], (5, 3), lower=0)).splitlines()
    assert lines[0] == "Problem: 15 variables, 4 elements, 15 bounded, 0 fixed"
    assert lines[2].split() == [r"'[bold]x\n'", "4", "6", "3"]


@pytest.mark.parametrize(
    ("indices", "words"),
    [
        ([[0, 1], [1, 7]], "row 1: index 7 is out of range"),
        ([[1, 2], [4, 5]], "start at 1"),
        ([[0, 1], [2, 3], [-1, 0]], "row 2: index -1 is negative"),
        ([[0, 1.5]], "row 0: index 1.5 is not a whole number"),
        ([[0, np.nan]], "row 0: index nan"),
        ([[0, 2**32]], "row 0: index 4294967296"),
        ([[0, 1], [1, 2, 3]], "row 1 .* one ElementGroup for each length"),
        ([0, 1], r"shape \(m, k\)"),
    ],
)
def test_bad_indices_name_the_group_and_the_row(indices, words):
    with pytest.raises(ValueError, match=f"group 'spring'.*{words}"):
        psjax.Problem([psjax.ElementGroup(spring, indices)], 5)


@pytest.mark.parametrize("convert", [np.ndarray.tolist, np.uint8, np.float32, jnp.asarray])
def test_indices_of_any_whole_type(convert):
    problem = psjax.Problem([psjax.ElementGroup(spring, convert(PAIRS))], 5)
    assert problem.value([0, 1, 3, 6, 10]) == 30


@pytest.mark.parametrize(
    ("fn", "options", "error", "words"),
    [
        (lambda y, p: p * y[0], {"params": np.ones(3)}, ValueError, r"\(3,\).*\(4, 2\)"),
        (lambda y, p: p * y[0], {"params": 2.0}, ValueError, "as args"),
        (lambda y: y**2, {}, ValueError, r"shape \(\).*shape \(2,\)"),
        (lambda y: None, {}, ValueError, "must return a scalar"),
        (lambda y: y[0] if y[0] > 0 else y[1], {}, TypeError, "jnp.where"),
        (lambda y: np.sin(y[0]), {}, TypeError, "jax.numpy"),
        (lambda y: float(y[0]), {}, TypeError, "jax.numpy"),
        (lambda y, p: y[0], {}, TypeError, "missing 1 required"),
        (lambda y: y[0] * y[2], {}, ValueError, "reads index 2"),
        (lambda y: y[0] * 1j, {}, TypeError, "complex"),
        (spring, {"transform": np.ones((2, 3))}, ValueError, r"\(r, 2\).*\(2, 3\)"),
        (spring, {"transform": [[1, 0], [np.nan, 1]]}, ValueError, r"transform\[1, 0\] is nan"),
    ],
)
def test_bad_elements_name_the_group(fn, options, error, words):
    with pytest.raises(error, match=f"group 'mine'.*{words}"):
        psjax.Problem([psjax.ElementGroup(fn, PAIRS, name="mine", **options)], 5)


@pytest.mark.parametrize(
    ("lower", "upper", "words"),
    [
        ([0, 0, 2, 0, 0], 1, r"x\[2\]: lower is 2.0 and upper is 1.0"),
        (None, [1, np.nan, 1, 1, 1], r"x\[1\].*upper is nan"),
        (np.inf, None, r"x\[0\]: lower is inf"),
        (np.zeros(4), None, r"lower has shape \(4,\).*\(5,\)"),
    ],
)
def test_bad_bounds_give_the_index_and_the_values(lower, upper, words):
    with pytest.raises(ValueError, match=words):
        psjax.Problem([psjax.ElementGroup(spring, PAIRS)], 5, lower, upper)


def test_bounds_broadcast_and_none_is_no_bound():
    group = psjax.ElementGroup(lambda y: y[0, 0], PAIRS)
    problem = psjax.Problem([group], (5, 2), lower=[None, 0], upper=3)
    assert problem.lower.tolist() == [[-np.inf, 0]] * 5
    assert problem.upper.tolist() == [[3, 3]] * 5


def test_sizes_beyond_the_limits_are_refused_at_once():
    with pytest.raises(ValueError, match="limit, 2,147,483,647"):
        psjax.Problem([psjax.ElementGroup(spring, PAIRS)], 2**31)
    n = 10**6
    whole = psjax.Problem([psjax.ElementGroup(lambda y: jnp.sum(y) ** 2, [np.arange(n)])], n)
    with pytest.raises(ValueError, match="element Hessians would need about .* GB.*transform"):
        psjax.minimize(whole, np.zeros(n))


def test_a_large_element_that_is_read_entry_by_entry():
    def element(y):
        return (sum(y[i] * y[i + 20] for i in range(20)) - 1) ** 2

    rng = np.random.default_rng(0)
    reads, x = rng.integers(50, size=(6, 40)), rng.normal(size=50)
    hessian = psjax.Problem([psjax.ElementGroup(element, reads)], 50).hessian(x)
    with jax.enable_x64():
        expected = jax.jit(jax.hessian(lambda x: jax.vmap(element)(x[reads]).sum()))(x)
    assert_allclose(hessian.to_scipy().toarray(), expected, atol=1e-9)
    assert_allclose(hessian.diagonal(), np.diag(expected), atol=1e-9)
