"""Several devices need their own processes, since JAX fixes their number when it starts."""

import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import psjax

SCRIPT = """
import re, sys, jax
port, rank, processes, devices = map(int, sys.argv[2:])
jax.config.update("jax_num_cpu_devices", devices)
if processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)
import numpy as np, psjax

case = psjax.problems.load("bearing", 144)  # 242 triangles and 100 loads, on 3 or 4 devices
mesh = jax.make_mesh((jax.device_count(),), ("elements",))
sharded = case.problem.shard(mesh)
for whole, group in zip(case.problem.groups, sharded.groups):
    for array in (group.params, group._incidence.nodes):
        held = sum(shard.data.shape[-1] for shard in array.addressable_shards)
        assert held == -(-len(whole) // mesh.size) * devices
assert np.isclose(sharded.value(case.x0), case.problem.value(case.x0), rtol=1e-13)

spread = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("elements"))
data = jax.make_array_from_callback((12,), spread, np.arange(12.0).__getitem__)
fit = psjax.ElementGroup(lambda y, t: (y[0] - t) ** 2, np.zeros((12, 1), int), params=data)
assert np.array_equal(fit.params, np.arange(12))

options = {"time_limit": 1000} if processes > 1 else {"hessian": "bfgs", "preset": "sbmin"}
events = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **more: events.append((event.split("/")[-1], fun_name))
)
result = psjax.minimize(sharded, case.x0, gtol=1e-7, **options)
assert events.count(("backend_compile_duration", "jit(step)")) == 1, events
expected = psjax.minimize(case.problem, case.x0, solver="pcg", gtol=1e-7, **options)
assert result.success and "several devices" in result.stats.solver
assert result.nit == expected.nit and np.allclose(result.x, expected.x, atol=1e-9)

file = sys.argv[1]
for limit in (3, 1000):
    resumed = psjax.minimize(
        sharded, case.x0, gtol=1e-7, checkpoint=file, max_iterations=limit, **options
    )
assert resumed.success and np.allclose(resumed.history.fun, result.history.fun, rtol=1e-13)

if processes == 1:
    # Three devices begin a run, and one ends it.
    options |= {"solver": "pcg", "checkpoint": file + "2", "gtol": 1e-7}
    psjax.minimize(sharded, case.x0, max_iterations=3, **options)
    ended = psjax.minimize(case.problem, case.x0, **options)
    assert np.allclose(ended.history.fun, result.history.fun)

    jax.config.update("jax_enable_x64", True)
    solve = jax.jit(lambda problem, x0: psjax.minimize(problem, x0).x)
    text = solve.lower(sharded, case.x0).compile().as_text()
    traffic = re.findall(r" (all-[a-z-]+|collective-permute)\\(", text)
    assert set(traffic) == {"all-reduce"}

    def f(x):
        sums = jax.nn.logsumexp(x["u"], axis=0)
        return sums[0] * sums[1] + ((x["u"] - np.arange(140).reshape(70, 2) / 99) ** 2).sum()

    x = {"u": np.cos(np.arange(140.0)).reshape(70, 2)}
    log = jax.numpy.log
    spread = psjax.ElementGroup(lambda y: y["u"] @ y["u"], {"u": np.arange(70)}, outer=log)
    for whole, g in (
        (psjax.Problem.from_function(f, x), f),
        (psjax.Problem([spread], {"u": (70, 2)}), lambda x: log((x["u"] ** 2).sum())),
    ):
        assert np.allclose(whole.shard(mesh).value_and_grad(x)[1]["u"], jax.grad(g)(x)["u"])
print("done")
"""


@pytest.mark.parametrize(("processes", "devices"), [(1, 3), (2, 2)])
def test_shared_elements_give_the_same_solution_and_resume(processes, devices, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    commands = [
        [
            sys.executable,
            "-c",
            SCRIPT,
            *map(str, (tmp_path / "run", port, rank, processes, devices)),
        ]
        for rank in range(processes)
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    children = [subprocess.Popen(command, env=environment, **pipes) for command in commands]
    try:
        for child in children:
            output = child.communicate(timeout=300)[0]
            assert child.returncode == 0 and "done" in output, output
    finally:
        for child in children:
            child.kill()


def test_what_needs_the_whole_matrix_says_so():
    case = psjax.problems.load("rosenbrock", 10)
    sharded = case.problem.shard(jax.sharding.Mesh(np.array(jax.devices()), "elements"))
    with pytest.raises(ValueError, match='several devices. Use solver="pcg"'):
        psjax.minimize(sharded, case.x0, solver="multifrontal")
    with pytest.raises(TypeError, match="Mesh"):
        case.problem.shard(jax.devices())
