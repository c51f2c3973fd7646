"""psjax in threads, in forked processes, on a user's mesh, and under limits on memory."""

import os
import subprocess
import sys

import pytest

from psjax._system import memory

PRELUDE = """
import jax, jax.numpy as jnp, numpy as np, psjax

def element(y, target):
    return jnp.cosh(y[0] - target)

def build(targets=np.arange(4.0)):
    return psjax.Problem([psjax.ElementGroup(element, np.arange(4)[:, None], params=targets)], 4)

def solve(problem=None, **options):
    return psjax.minimize(problem or build(), np.zeros(4), **options).x.round(5).tolist()
"""


def output_of(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip() or done.stderr


def test_a_thread_that_outlives_the_main_one():
    code = """
import threading

def late():
    threading.main_thread().join()
    from psjax._ldl import schedule
    from psjax._solvers import cg, workspace
    schedule._LEAST_PARALLEL_WORK = workspace._SLOW_FROM_ENTRIES = cg._SLOW_FROM_READS = 0
    case = psjax.problems.load("surface", 400)
    for solver in ("multifrontal", "pcg"):
        print(psjax.minimize(case.problem, case.x0, solver=solver).success)
    large = psjax.problems.load("mccormick", 50_000)  # compiled on a second thread
    print(psjax.minimize(large.problem, large.x0).success)

threading.Thread(target=late).start()
"""
    assert output_of(code).split() == ["True"] * 3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_pool_works_before_jax_has_run_and_is_refused_after():
    code = """
import multiprocessing

problem = build()
for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply_async(solve, [problem]).get(100))
        except RuntimeError as error:
            print(error)
    solve()
"""
    before, after = output_of(code).splitlines()
    assert before == "[0.0, 1.0, 2.0, 3.0]" and 'get_context("spawn")' in after


def test_under_a_users_mesh():
    code = """
from jax.sharding import AxisType, PartitionSpec as P

def traced(targets):
    return psjax.minimize(build(targets), jnp.zeros(4), solver="cg").x

def attempt(job):
    try:
        print(np.allclose(job(), np.arange(4.0), atol=1e-4))
    except ValueError as error:
        print(error)

for kind in (AxisType.Explicit, AxisType.Auto):
    mesh = jax.make_mesh((2,), ("i",), (kind,))
    with jax.set_mesh(mesh):
        targets = jax.device_put(jnp.arange(4.0), P("i"))
        attempt(lambda: solve(build(targets), callback=lambda _: jax.sharding.get_mesh() != mesh))
        attempt(lambda: solve(build().shard(mesh)))
        f = lambda x: jnp.cosh(x - jnp.arange(12.0)).sum()
        plain = psjax.Problem.from_function(f, np.zeros(12))
        attempt(lambda: psjax.minimize(plain, np.zeros(12)).x[:4])
        attempt(lambda: jax.jit(traced)(jnp.arange(4.0)))
        attempt(lambda: jax.jit(traced)(targets))
        if kind == AxisType.Explicit:
            attempt(lambda: jax.jit(lambda t: traced(jax.reshard(t, P())))(targets))
for check in (True, False):
    each = jax.shard_map(traced, mesh=mesh, in_specs=P("i"), out_specs=P("i"), check_vma=check)
    attempt(lambda: jax.jit(each)(jnp.arange(8.0) % 4)[4:])
"""
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    lines = output_of(code, XLA_FLAGS=flags).splitlines()
    assert "check_vma=False" in lines.pop(-2) and "jax.reshard" in lines.pop(4)
    assert lines == ["True"] * 11


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("4:memory:/jobs/17", "memory/jobs/17/memory.limit_in_bytes"),
        ("4:memory:/jobs/17", "memory/jobs/memory.limit_in_bytes"),
        ("4:memory:/not/mounted", "memory/memory.limit_in_bytes"),
        ("0::/jobs/17", "jobs/17/memory.max"),
        ("0::/", "memory.max"),
    ],
)
def test_the_limit_of_a_control_group_is_seen(line, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(f"5:cpu:/\n{line}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("123000000\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    with pytest.raises(MemoryError, match="the limit is 0.123 GB"):
        memory.require_memory(2e8, "it", "")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_limit_on_the_address_space_is_seen():
    code = """
import resource

solve()
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, resource.RLIM_INFINITY))
group = psjax.ElementGroup(lambda y: jnp.sum(y**4) ** 2, [range(9000)])
try:
    psjax.minimize(psjax.Problem([group], 9000), np.ones(9000))
except MemoryError as error:
    print(error)
"""
    assert "element Hessians would need about 2.59 GB" in output_of(code)
