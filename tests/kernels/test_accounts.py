"""What is compiled and when, and that the answer does not depend on it."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import small

import psjax
from psjax._kernels import accounts, compiler, store
from psjax._system.threads import started

PREAMBLE = """
import hashlib, json, sys, jax, numpy as np, psjax
from support import small
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
def compilations():
    return sum(name.endswith("backend_compile_duration") for name in events)
"""


def in_new_process(code, **environment):
    """What the code leaves in `found`."""
    command = [sys.executable, "-c", f"{PREAMBLE}{code}\nprint(json.dumps(found))"]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | environment
    done = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_small_problems_are_solved_without_xla_and_numba(compiled):
    code = """
del small.PROBLEMS["logistic regression"]  # NumPy leaves three of its operations to XLA.
results = {name: psjax.minimize(*build()) for name, build in small.PROBLEMS.items()}
errors = results["decay"].hess_inv.diagonal().tolist()
minima = {name: [each.success, each.fun] for name, each in results.items()}
found = minima, errors, compilations(), "numba" in sys.modules
"""
    minima, errors, compilations, has_numba = in_new_process(code)
    assert compilations == 0 and not has_numba
    for name in ("decay", "three variables", "chain, 101"):
        result = psjax.minimize(*small.PROBLEMS[name]())
        assert minima[name] == [True, pytest.approx(result.fun, rel=1e-8)]
        if name == "decay":
            assert_allclose(errors, result.hess_inv.diagonal(), rtol=1e-5)
    assert all(success for success, _ in minima.values())


def test_a_script_repeats_its_bits_though_it_begins_to_compile():
    code = """
found = []
for _ in range(40):
    x = psjax.minimize(*small.contacts(4000), solver="pcg").x
    found.append([hashlib.sha256(x).hexdigest(), compilations()])
"""
    first, second = (in_new_process(code, PYTHONHASHSEED=seed) for seed in "12")
    assert first == second
    counts = [count for _, count in first]
    assert counts[0] < counts[30] == counts[-1]


METHODS = [
    {},
    {"hessian": "bfgs"},
    {"hessian": "sr1", "solver": "cg"},
    {"hessian": "finite-difference", "solver": "multifrontal"},
    {"preset": "sbmin"},
]


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_numpy_and_xla_take_the_same_first_steps(options, request):
    problem, start = small.PROBLEMS["obstacle, 289"]()
    by_numpy = psjax.minimize(problem, start, **options)
    request.getfixturevalue("compiled")
    by_xla = psjax.minimize(problem, start, **options)
    assert by_numpy.success and by_xla.success
    # Later on, a rounding error can decide whether plain CG takes one more step.
    first = 2 if options.get("solver") == "cg" else 3
    assert_allclose(by_numpy.history.fun[:first], by_xla.history.fun[:first], rtol=1e-8)
    assert by_numpy.fun == pytest.approx(by_xla.fun, rel=1e-9)


def test_runs_with_a_checkpoint_repeat_whatever_came_before(tmp_path):
    problem, start = small.PROBLEMS["rosenbrock, 10"]()
    whole = psjax.minimize(problem, start, checkpoint=tmp_path / "whole")
    for limit in (3, 1000):
        resumed = psjax.minimize(problem, start, checkpoint=tmp_path / "run", max_iterations=limit)
    assert_array_equal(resumed.history.fun, whole.history.fun)


def test_an_account_loses_at_most_the_price():
    account = accounts.Account(is_frequent=False)
    lost = 0
    with accounts._setting(accounts._at_once, False):
        while account.allows(0.25, price=2.0):
            account.lose(0.25)
            lost += 0.25
    assert lost == 2.0 and not account.allows(0.0, price=1e9)


def test_what_numpy_gives_is_not_shared_with_a_later_call():
    problem, start = small.PROBLEMS["rosenbrock, 10"]()
    x = np.array(start)
    gradient = problem.value_and_grad(x)[1]
    kept = np.array(gradient)
    x[:] = 7
    problem.value_and_grad(x)
    assert_array_equal(gradient, kept)
    with jax.enable_x64(True):
        assert_allclose(kept, jax.grad(problem.value)(np.array(start)), rtol=1e-13)


HIDING_NAN = {
    "a mask": (lambda z, p: (z[0] - p) ** 2 + (z[0] > 0) * z[0] ** 1.5, [1, -1, 2]),
    "missing data": (lambda z, p: ((z[0] - p) * jnp.isfinite(p)) ** 2 + z[0] ** 2, [1, np.nan, 3]),
    "entropy": (lambda z, p: (z[0] - 1) ** 2 + (p > 0) * (p * jnp.log(p)), [0.5, 0, 0.5]),
    "an overflow": (lambda z, p: (z[0] - jnp.log(jnp.exp(p))) ** 2, [800, 1, 2]),
}


@pytest.mark.parametrize("name", HIDING_NAN)
def test_where_xla_avoids_a_nan_it_has_the_last_word(name, request):
    element, data = HIDING_NAN[name]
    group = psjax.ElementGroup(element, [[0], [1], [2]], params=np.array(data, float))
    if name == "an overflow" and not np.isfinite(jax.jit(element)(np.ones(1), 800.0)):
        pytest.skip("this version of XLA does not avoid the overflow")
    usual = psjax.minimize(psjax.Problem([group], 3), np.ones(3))
    request.getfixturevalue("compiled")
    by_xla = psjax.minimize(psjax.Problem([group], 3), np.ones(3))
    assert usual.status == by_xla.status
    assert_allclose(usual.x, by_xla.x, atol=1e-7)


def test_a_compilation_that_fails_on_the_side_is_done_again(monkeypatch):
    def failing(_):
        begun.append(started(lambda: 1 / 0))
        return begun[-1]

    begun, n = [], 60_000
    monkeypatch.setattr(compiler, "compiling", failing)
    group = psjax.ElementGroup(lambda y: jnp.cosh(jnp.arcsinh(y[0] - 2) / 3), np.arange(n)[:, None])
    with accounts._setting(accounts._at_once, False):
        for _ in range(2):
            assert_allclose(psjax.minimize(psjax.Problem([group], n), np.ones(n)).x, 2, rtol=1e-6)
    assert begun


def test_sizes_that_keep_changing_share_a_few_traces(monkeypatch):
    monkeypatch.setattr(store, "_store", {})
    for count in range(100, 2000, 50):
        problem, x = small.contacts(count)
        pairs = x[problem.groups[1].indices]
        expected = np.exp(-np.square(pairs[:, 1] - pairs[:, 0]).sum(axis=1)).sum() / 10
        with accounts._setting(accounts._at_once, False):
            assert problem.value(x) == pytest.approx(expected, rel=1e-13)
    assert len(store._store) <= 8
