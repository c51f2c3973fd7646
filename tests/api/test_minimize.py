import concurrent.futures
import os
import signal

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

import psjax
from psjax._kernels.accounts import compiling_at_once

N = 30
PAIRS = np.arange(N - 1)[:, None] + [0, 1]
START = -np.ones(N)


def valley(y, steepness):
    return steepness * (y[1] - y[0] ** 2) ** 2 + (1 - y[0]) ** 2


def rosenbrock(steepness=100.0, upper=0.9, pairs=PAIRS):
    return psjax.Problem([psjax.ElementGroup(valley, pairs, args=steepness)], N, upper=upper)


@pytest.mark.parametrize("preset", [None, "sbmin"])
@pytest.mark.parametrize("solver", ["cg", "pcg", "multifrontal"])
@pytest.mark.parametrize("hessian", ["exact", "bfgs", "sr1"])
def test_every_method_solves_a_bounded_problem(hessian, solver, preset):
    result = psjax.minimize(rosenbrock(), START, hessian=hessian, solver=solver, preset=preset)
    x = result.x
    assert result.success is True
    assert result.status == 0 and result.status == "converged"
    assert np.linalg.norm(np.minimum(x - rosen_der(x), 0.9) - x) <= 1e-6
    assert result.fun == pytest.approx(rosen(x))
    assert_allclose(result.jac, rosen_der(x), atol=1e-11)
    assert (result.stats.factorizations > 0) == (solver == "multifrontal")
    assert (result.stats.cg_iterations > 0) == (solver != "multifrontal")


def test_the_result_and_its_history():
    result = psjax.minimize(rosenbrock(), START)
    rows = result.history
    assert isinstance(result.x, np.ndarray) and result.x.dtype == np.float64
    assert result["fun"] == result.fun == rows[-1].fun
    assert rows.nit.tolist() == list(range(1, result.nit + 1))
    assert rows.nfev[-1] == result.nfev
    assert (np.diff(rows.fun) <= 1e-12).all() and (np.diff(rows.seconds) >= 0).all()
    assert set(result.stats.seconds) == {
        "compile",
        "analysis",
        "factorization",
        "iteration",
        "solve",
    }
    assert "Converged" in repr(result)
    assert not jax.config.jax_enable_x64


def test_runs_repeat_exactly_with_or_without_a_callback(compiled):
    seen = []
    watched = psjax.minimize(rosenbrock(), START, callback=lambda state: seen.append(state))
    alone = psjax.minimize(rosenbrock(), START)
    assert_array_equal(watched.x, alone.x)
    assert [state.nit for state in seen] == list(range(1, alone.nit + 1))
    assert [state.fun for state in seen] == alone.history.fun.tolist()


def press_ctrl_c(state):
    if state.nit == 3:
        os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.parametrize(
    ("options", "status", "nit"),
    [
        ({"callback": lambda state: state.nit == 3}, "callback", 3),
        ({"callback": press_ctrl_c}, "interrupted", 3),
        ({"max_iterations": 3}, "iteration_limit", 3),
        ({"time_limit": 0}, "time_limit", 0),
    ],
)
def test_a_stopped_run_returns_its_best_point_and_says_why(foreground, options, status, nit):
    result = psjax.minimize(rosenbrock(), START, **options)
    assert (str(result.status), result.nit, result.success) == (status, nit, False)
    assert result.fun == pytest.approx(rosen(result.x))
    assert result.fun <= result.history.fun.min(initial=rosen(START))
    assert_allclose(result.jac, rosen_der(result.x), atol=1e-10)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_new_values_never_recompile(compilations):
    with compilations() as names:
        psjax.minimize(psjax.Problem([psjax.ElementGroup(lambda y: y[0] ** 22, [[0]])], 1), [1])
    assert names
    psjax.minimize(rosenbrock(), START)
    rng = np.random.default_rng(0)
    with compilations() as names:
        for i in range(200):
            problem = rosenbrock(1.0 + i % 7, rng.uniform(0.5, 2, N), rng.permutation(PAIRS))
            assert psjax.minimize(problem, rng.random(N), gtol=10.0 ** -(i % 7)).success
            arrays = len(jax.live_arrays()) if i == 10 else arrays if i > 10 else 0
    assert names == []
    assert len(jax.live_arrays()) <= arrays


@pytest.mark.parametrize("convert", [np.ndarray.tolist, np.int64, np.float32, jax.numpy.asarray])
def test_a_start_of_any_type(convert):
    x0 = convert(2 * np.ones(N))
    result = psjax.minimize(rosenbrock(), x0)
    assert_array_equal(result.x, psjax.minimize(rosenbrock(), 2 * np.ones(N)).x)
    assert_array_equal(x0, 2)


def test_two_threads_solve_different_problems():
    @compiling_at_once()
    def solve(upper):
        return psjax.minimize(rosenbrock(upper=upper), START, solver="multifrontal").x

    uppers = [0.9, 0.5, 0.7, 2.0] * 3
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        together = list(pool.map(solve, uppers))
    assert_array_equal(together, list(map(solve, uppers)))


def test_progress_is_quiet_in_a_pipe_unless_asked_for(capsys):
    psjax.minimize(rosenbrock(), START)
    assert capsys.readouterr() == ("", "")
    result = psjax.minimize(rosenbrock(), START, progress=True)
    assert f"iteration {result.nit} " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"hessian": "newton"}, ValueError, "unknown hessian 'newton'.*'exact', 'bfgs', 'sr1'"),
        ({"solver": "lu"}, ValueError, "'auto', 'cg', 'pcg', 'multifrontal'"),
        ({"preset": "lancelot"}, ValueError, "'sbmin'"),
        ({"solver": 3}, TypeError, "psjax.Solver"),
        ({"maxiter": 3}, TypeError, "unknown option 'maxiter'.*max_iterations"),
        ({"gtol": -1}, ValueError, "gtol"),
        ({"gtol": float("nan")}, ValueError, "gtol"),
        ({"time_limit": "1s"}, TypeError, "time_limit"),
        ({"callback": 3}, TypeError, "callback"),
        ({"x0": np.ones(3)}, ValueError, r"\(3,\).*\(30,\)"),
        ({"x0": np.r_[1, np.nan, np.ones(N - 2)]}, ValueError, r"x0\[1\] is nan"),
        ({"x0": None}, TypeError, "x0"),
        ({"problem": rosen}, TypeError, "from_function"),
    ],
)
def test_bad_options(options, error, words):
    with pytest.raises(error, match=words):
        psjax.minimize(**({"problem": rosenbrock(), "x0": START} | options))


def test_names_are_not_case_sensitive():
    assert psjax.minimize(rosenbrock(), START, hessian="BFGS", solver="CG", preset="SBMIN").success
