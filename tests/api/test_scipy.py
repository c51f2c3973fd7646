import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import psjax

X0 = np.zeros(6)


def rosenbrock(x, steepness=100.0):
    return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def minimize(f=rosenbrock, **options):
    return scipy.optimize.minimize(
        f, X0, **{"method": psjax.scipy_method, "bounds": [(None, 0.8)] * 6, **options}
    )


@pytest.mark.parametrize(
    "options",
    [
        {"args": (100.0,)},
        {"bounds": scipy.optimize.Bounds(-np.inf, 0.8)},
        {"jac": scipy.optimize.rosen_der, "hess": scipy.optimize.rosen_hess},
        {"f": lambda x: (rosenbrock(x), 0 * x), "jac": True},
    ],
)
def test_it_agrees_with_l_bfgs_b(options):
    peer = minimize(
        scipy.optimize.rosen, jac=scipy.optimize.rosen_der, method="L-BFGS-B", tol=1e-15
    )
    result = minimize(**options)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert result.success and result.status == 0 and "Converged" in repr(result)
    assert_allclose(result.x, peer.x, atol=1e-6)


def test_tolerances_and_limits(capsys):
    assert minimize(tol=1e-1).nit < minimize(tol=1e-1, options={"gtol": 1e-10}).nit
    assert minimize(options={"maxiter": 2, "disp": True}).nit == 2
    assert "iteration limit" in capsys.readouterr().out
    assert "maxfun" in minimize(options={"maxfun": 3}).message
    with pytest.warns(scipy.optimize.OptimizeWarning, match="ignores the options maxcor"):
        assert minimize(options={"maxcor": 5, "solver": "auto"}).success


def test_both_styles_of_callback():
    points, values = [], []

    def modern(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    assert minimize(callback=lambda x: points.append(x) or True).nit == len(points) > 3
    assert not minimize(callback=modern).success
    assert_allclose(values, [scipy.optimize.rosen(x) for x in points[:3]])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"constraints": {"type": "eq"}}, TypeError, "its fun must be a function"),
        ({"bounds": [(0, 1)] * 4}, ValueError, "6 pairs"),
        ({"f": lambda x: np.sum(np.exp(x))}, TypeError, "jax.numpy"),
    ],
)
def test_what_it_cannot_do(options, error, words):
    with pytest.raises(error, match=words):
        minimize(**options)
