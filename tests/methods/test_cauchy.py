import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from random_problems import draw

from psjax._methods.report.cauchy import generalized_cauchy_step

cauchy_step = jax.jit(generalized_cauchy_step)


def walk_the_path(dense, g, lower, upper):
    """Segment by segment, with a dense product on each."""
    with np.errstate(divide="ignore", invalid="ignore"):
        breakpoints = np.where(g == 0, 0, np.where(g < 0, upper, lower) / -g)
    t = 0.0
    for end in np.unique(breakpoints[breakpoints > 0]):
        step, velocity = np.clip(-t * g, lower, upper), np.where(breakpoints > t, -g, 0)
        slope, curvature = (g + dense @ step) @ velocity, velocity @ dense @ velocity
        if slope >= 0:
            break
        if curvature > 0 and t - slope / curvature < end:
            t -= slope / curvature
            break
        t = end
    return np.clip(-t * g, lower, upper)


@pytest.mark.parametrize(
    ("layout", "width", "repeats"),
    [("plain", None, True), ("shared transform", 2, False), ("long", None, False)],
)
@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    radius=st.sampled_from([1e-3, 0.3, 2.0, 1e12]),
    ties=st.booleans(),
)
def test_cauchy_step_is_the_first_local_minimizer(x64, layout, width, repeats, seed, radius, ties):
    problem, _, x = draw(seed, layout, width=width, repeats=repeats)
    rng = np.random.default_rng(seed)
    hessian = problem.hessian(x)
    g = rng.integers(-2, 3, x.size).astype(float) if ties else rng.normal(size=x.size)
    lower, upper = np.minimum(rng.choice([0, 0.1, 1, np.inf], (2, x.size)), radius) * [[-1], [1]]
    expected = walk_the_path(hessian.to_scipy().toarray(), g, lower, upper)
    assert_allclose(cauchy_step(hessian._hessian, g, lower, upper), expected, rtol=1e-8, atol=1e-12)
