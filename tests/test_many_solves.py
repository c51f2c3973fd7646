"""What must hold when one process solves many problems."""

import concurrent.futures
import pickle
import signal
import subprocess
import sys
import threading
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import psjax
from psjax import _ldl
from psjax._kernels import store
from psjax._solvers import cg, workspace
from psjax._system import memory

TARGET = 1.0


def separable(fn, n=3, **options):
    return psjax.Problem([psjax.ElementGroup(fn, np.arange(n)[:, None], **options)], n)


def minimizer(fn, n=3, **options):
    result = psjax.minimize(separable(fn, n), np.zeros(n), gtol=1e-10, **options)
    assert result.success
    return result.x


def reads_a_global(y):
    return jnp.cosh(y[0] - TARGET)


class Model:
    target = 1.0

    def element(self, y):
        return jnp.cosh(y[0] - self.target)


def changing_elements():
    """Pairs of an element and a function that moves its minimizer."""
    model, box, table, picked = Model(), types.SimpleNamespace(c=1.0), np.ones(100), np.array([0])

    @jax.custom_jvp
    def bowl(x):
        return jnp.cosh(x - box.c)

    bowl.defjvp(lambda x, t: (bowl(*x), jnp.sinh(x[0] - box.c) * t[0]))

    def in_a_loop(y):
        return jnp.cosh(jax.lax.fori_loop(0, 2, lambda _, v: v - box.c / 2, y[0]))

    def pick(c):
        picked[0] = c

    return {
        "global": (reads_a_global, lambda c: globals().update(TARGET=c)),
        "attribute": (model.element, lambda c: setattr(model, "target", c)),
        "array": (lambda y: jnp.cosh(y[0] - jnp.mean(table)), table.fill),
        "index": (lambda y: jnp.cosh(y[0] - jnp.arange(9.0)[picked][0]), pick),
        "loop": (in_a_loop, lambda c: setattr(box, "c", c)),
        "custom rule": (lambda y: bowl(y[0]), lambda c: setattr(box, "c", c)),
    }


@pytest.mark.parametrize("kind", changing_elements())
def test_a_new_problem_reads_what_has_changed_and_an_old_one_does_not(kind):
    element, move = changing_elements()[kind]
    move(2.0)
    old = separable(element)
    assert_allclose(minimizer(element), 2)
    move(3.0)
    assert_allclose(minimizer(element), 3)
    assert_allclose(psjax.minimize(old, np.zeros(3), gtol=1e-10).x, 2)


def test_functions_that_differ_only_in_a_custom_derivative_share_nothing():
    def with_slope(slope):
        f = jax.custom_vjp(lambda x: x)
        f.defvjp(lambda x: (x, None), lambda _, g: (slope * g,))
        return separable(lambda y: f(y[0]))

    assert [with_slope(c).value_and_grad(np.ones(3))[1][0] for c in (2.0, 5.0)] == [2, 5]


def test_a_callers_jit_tells_problems_apart_by_the_values_that_they_read(x64):
    solve = jax.jit(lambda problem: psjax.minimize(problem, jnp.zeros(3), solver="cg").x)
    element, move = changing_elements()["global"]
    for c in (2.0, 3.0):
        move(c)
        assert_allclose(solve(separable(element)), c, rtol=1e-5)


def test_single_precision_refuses_a_function_that_has_changed_since():
    element, move = changing_elements()["attribute"]
    problem = separable(element)
    move(7.0)
    with pytest.raises(ValueError, match="group 'element'.* has changed.* Build the Problem again"):
        jax.jit(lambda x0: psjax.minimize(problem, x0).x)(jnp.zeros(3))


def test_a_problem_and_its_result_survive_pickling():
    problem = separable(reads_a_global)
    result = psjax.minimize(problem, np.zeros(3))
    assert_array_equal(psjax.minimize(pickle.loads(pickle.dumps(problem)), np.zeros(3)).x, result.x)
    assert_allclose(pickle.loads(pickle.dumps(result)).hessian.diagonal(), 1)


def test_new_constants_and_similar_sizes_compile_nothing(compilations):
    minimizer(lambda y: jnp.cosh(y[0] - 0.5), 1000)
    with compilations() as names:
        for c, n in [(0, 1000), (1, 1001), (2.0, 990), (np.float64(-1.5), 1024)]:
            assert_allclose(minimizer(lambda y, c=c: jnp.cosh(y[0] - c), n), c, atol=1e-9)
    assert names == []


def test_new_args_for_scipy_compile_nothing(compilations):
    def f(x, weight, c):
        return jnp.sum(weight * (x[1:] - x[:-1]) ** 2) + jnp.sum(jnp.cosh(x - c))

    def solve(*args):
        return scipy.optimize.minimize(f, np.zeros(30), args, method=psjax.scipy_method).x

    solve(1.0, 0.0)
    solve(1.0, 1.0)
    with compilations() as names:
        for args in [(2.0, 1.0), (1.0, 2.0), (0.3, -0.7)]:
            assert_allclose(solve(*args), args[1], atol=1e-5)
    assert names == []


def test_a_second_method_compiles_only_what_is_new_to_it(compilations):
    problem = psjax.problems.load("rosenbrock", 57).problem
    for method in ({"solver": "pcg"}, {"solver": "cg", "hessian": "bfgs"}):
        psjax.minimize(problem, np.zeros(57), **method)
    with compilations() as names:
        psjax.minimize(problem, np.zeros(57), solver="cg")
        psjax.minimize(problem, np.zeros(57), solver="multifrontal", hessian="bfgs")
        problem.value_and_grad(np.zeros(57))
    assert names == []


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory maps")
def test_the_memory_maps_level_off_over_many_functions(monkeypatch, compiled):
    monkeypatch.setattr(store, "_MOST_KERNELS", 8)
    monkeypatch.setattr(store, "_store", {})
    maps = []
    for power in range(1, 31):
        minimizer(lambda y, k=2 * power: (y[0] - 0.1) ** 2 + (y[0] - 0.1) ** k)
        maps.append(len(Path("/proc/self/maps").read_text().splitlines()))
    assert len(store._store) == 8
    assert maps[-1] - maps[9] < 60  # Forty kernels that were all kept would add over 300.


def python(code, *arguments):
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_with_jaxs_persistent_cache_a_second_process_compiles_nothing(tmp_path):
    code = """if True:
        import sys, jax, psjax
        from psjax._kernels.accounts import compiling_at_once
        jax.config.update("jax_compilation_cache_dir", sys.argv[1])
        events = []
        jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
        case = psjax.problems.load("surface", 900)
        with compiling_at_once():
            assert psjax.minimize(case.problem, case.x0).stats.factorizations
        assert jax.config.jax_persistent_cache_min_compile_time_secs == 1
        print(events.count("compile_requests_use_cache"), events.count("cache_hits"))
    """
    (requests, hits), (again, found) = (python(code, str(tmp_path)) for _ in range(2))
    assert int(requests) > 0 == int(hits)
    assert requests == again == found


def test_loading_the_factorization_counts_as_compiling_and_not_as_solving():
    code = """if True:
        import psjax
        case = psjax.problems.load("surface", 100)
        psjax.minimize(case.problem, case.x0, solver="cg")
        for _ in range(2):
            result = psjax.minimize(case.problem, case.x0, solver="multifrontal")
            print(result.stats.seconds["compile"])
    """
    first, second = map(float, python(code))
    assert first > 0 == second


SURFACE = psjax.problems.load("surface", 400)


def factor_surface(**options):
    return psjax.minimize(SURFACE.problem, SURFACE.x0, solver="multifrontal", **options)


@pytest.mark.parametrize("on_own_thread", [False, True])
@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_during_a_factorization(foreground, monkeypatch, presses, on_own_thread):
    decompose, released, calls = _ldl.decompose_definite, threading.Event(), []
    main = threading.main_thread().ident

    def interrupted(*arguments):
        calls.append(1)
        for press in range(presses):
            signal.pthread_kill(main, signal.SIGINT)
            while not press and signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
                released.wait(0.01)
        if presses == 2:
            released.wait(60)  # The interrupt must not wait for the factorization.
            calls.append(2)
        return decompose(*arguments)

    monkeypatch.setattr(workspace, "_SLOW_FROM_ENTRIES", 0 if on_own_thread else np.inf)
    monkeypatch.setattr(_ldl, "decompose_definite", interrupted)
    if presses == 1:
        assert factor_surface().status == "interrupted"
    else:
        with pytest.raises(KeyboardInterrupt):
            factor_surface()
    assert calls == [1]
    released.set()


def test_a_long_cg_solve_leaves_the_main_thread_to_ctrl_c_and_changes_nothing(
    monkeypatch, compiled
):
    usual, threads = psjax.minimize(SURFACE.problem, SURFACE.x0, solver="pcg"), set()
    fetch = store.to_host
    monkeypatch.setattr(cg, "_SLOW_FROM_READS", 0)
    monkeypatch.setattr(store, "to_host", lambda y: threads.add(threading.get_ident()) or fetch(y))
    assert_array_equal(psjax.minimize(SURFACE.problem, SURFACE.x0, solver="pcg").x, usual.x)
    assert len(threads) > 1


def test_a_memory_refusal_during_a_run_keeps_its_type(monkeypatch):
    def refuse(*_):
        raise memory.TooLarge("no room")

    monkeypatch.setattr(_ldl, "decompose_definite", refuse)
    with pytest.raises(MemoryError, match="no room"):
        factor_surface()


def test_runs_with_one_pattern_share_no_workspace(x64, monkeypatch):
    analyse, analyses = _ldl.analyse, []
    monkeypatch.setattr(_ldl, "analyse", lambda *a, **k: analyses.append(1) or analyse(*a, **k))
    jax.jit(lambda: factor_surface().x)().block_until_ready()
    kept, analyses[:], meeting = list(workspace._kept), [], threading.Barrier(2)
    alone = factor_surface()

    def in_step(_):
        return factor_surface(callback=lambda _: meeting.wait(60) < 0)

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        for result in pool.map(in_step, range(2)):
            assert_array_equal(result.x, alone.x)
            assert result.stats.fill_ratio == alone.stats.fill_ratio
    assert len(analyses) == 3 and workspace._kept == kept


class Wrapped(psjax.Solver):
    """It sees the user's sizes, draws random numbers, and calls the factorization."""

    def init(self, hessian):
        return jax.random.key(0), psjax.Multifrontal().init(hessian)

    def solve(self, subproblem, memory):
        assert subproblem.gradient.shape == (400,) and len(subproblem.hessian.blocks[0]) == 361
        direction, place = psjax.Multifrontal().solve(subproblem, memory[1])
        return direction, (jax.random.split(memory[0])[0], place)


def test_a_users_solver_sees_no_padding_and_reaches_the_runs_own_factorization():
    result, plain = psjax.minimize(SURFACE.problem, SURFACE.x0, solver=Wrapped()), factor_surface()
    assert_allclose(result.x, plain.x, atol=1e-9)
    assert (result.nit, result.stats.fill_ratio) == (plain.nit, plain.stats.fill_ratio)
