import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psjax

SAMPLES = Path(__file__).parent.parent / "samples"
CASE = psjax.problems.load("rosenbrock", 20)
METHODS = {
    "default": {"hessian": "bfgs"},
    "sbmin": {"hessian": "sr1", "solver": "multifrontal", "preset": "sbmin"},
}


def solve(method="default", problem=CASE.problem, x0=CASE.x0, **options):
    return psjax.minimize(problem, x0, **METHODS[method] | options)


def assert_same_run(resumed, whole):
    assert_array_equal(resumed.x, whole.x)
    assert_array_equal(resumed.history.fun, whole.history.fun)
    assert (resumed.status, resumed.nfev) == (whole.status, whole.nfev)
    assert resumed.stats.cg_iterations == whole.stats.cg_iterations


@pytest.mark.parametrize("method", METHODS)
def test_a_resumed_run_has_the_same_iterates(tmp_path, method):
    path = tmp_path / "run.npz"
    for limit in (0, 7, 19):
        assert solve(method, checkpoint=path, max_iterations=limit).nit == limit
    seen = []
    resumed = solve(method, checkpoint=path, callback=lambda state: seen.append(state.nit))
    assert seen[0] == 20
    assert_same_run(resumed, solve(method))
    assert_same_run(solve(method, checkpoint=path), resumed)
    assert [file.name for file in tmp_path.iterdir()] == ["run.npz"]


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-6}, {"hessian": "exact"}])
def test_a_run_resumes_from_every_file_that_it_writes(tmp_path, options):
    path, files = tmp_path / "run.npz", []
    whole = solve(
        checkpoint=path,
        checkpoint_every=0,
        callback=lambda _: files.append(path.read_bytes()),
        **options,
    )
    assert len(files) == whole.nit
    for file in files:
        path.write_bytes(file)
        assert_same_run(solve(checkpoint=path, **options), whole)


def test_a_killed_command_resumes(tmp_path):
    path = tmp_path / "run.npz"
    command = [sys.executable, "-m", "psjax", "solve", "rosenbrock", "-n", "20"]
    command += ["--hessian", "bfgs", "--gtol", "1e-6"]
    command += ["--checkpoint", str(path), "--checkpoint-every", "0"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.001)
        child.send_signal(signal.SIGKILL)
    assert path.exists()
    assert_same_run(solve(checkpoint=path, gtol=1e-6), solve(gtol=1e-6))


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    solve(checkpoint=path, max_iterations=3)
    before = path.read_bytes()

    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("no space")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        solve(checkpoint=path, max_iterations=5)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize("method", METHODS)
def test_format_1_still_opens(tmp_path, method):
    path = shutil.copy(SAMPLES / f"checkpoint-1-{method}.npz", tmp_path)
    with np.load(path, allow_pickle=False) as archive:
        x, matrices, rows = (
            archive["state.point.x"],
            archive["state.matrices.0"],
            archive["history"],
        )
    opened = solve(method, checkpoint=path, max_iterations=0)
    assert opened.nit == 7
    assert_array_equal(opened.x, x)
    assert_array_equal(opened.hessian.blocks[0], matrices.transpose(2, 0, 1))
    assert_array_equal(opened.history.fun, rows["fun"])
    assert solve(method, checkpoint=path).success


def test_format_1_with_a_factor_goes_on_to_the_minimizer(tmp_path):
    case = psjax.problems.load("surface", 900)
    path = shutil.copy(SAMPLES / "checkpoint-1-factored.npz", tmp_path)
    with np.load(path) as archive:
        rows, saved = archive["history"], archive["state.point.x"]
    resumed = psjax.minimize(case.problem, case.x0, checkpoint=path)
    whole = psjax.minimize(case.problem, case.x0)
    assert resumed.success and resumed.nit <= len(rows) + psjax.minimize(case.problem, saved).nit
    assert_array_equal(resumed.history[: len(rows)].tolist(), rows.tolist())
    assert_allclose(resumed.x, whole.x, atol=1e-6)


def test_format_1_of_a_function_that_is_now_split_otherwise_goes_on(tmp_path):
    def run(weight, **options):
        def f(x):
            return weight * ((x[1:] - x[:-1] ** 2) ** 2).sum() + ((x - 1) ** 2).sum()

        start = np.full(5, -1.0)
        problem = psjax.Problem.from_function(f, start)
        return psjax.minimize(problem, start, checkpoint=path, **options)

    path = shutil.copy(SAMPLES / "checkpoint-1-detected.npz", tmp_path)
    with np.load(path) as archive:
        x, rows = archive["state.point.x"], archive["history"]
    with pytest.raises(ValueError, match="another problem"):
        run(99)
    assert_array_equal(run(100, max_iterations=0).x, x)
    resumed = run(100)
    assert resumed.success and np.allclose(resumed.x, 1)
    assert_array_equal(resumed.history.fun[:7], rows["fun"])


def test_another_tiny_function_does_not_inherit_a_success(tmp_path):
    for target in (2.0, 3.0):
        problem = psjax.Problem.from_function(lambda x, c=target: 1e-20 * (x - c) ** 2, 1.0)
        result = psjax.minimize(problem, 1.0, checkpoint=tmp_path / "run.npz")
        assert result.success and result.x == pytest.approx(target)


@pytest.mark.parametrize("method", METHODS)
def test_format_2_opens_and_keeps_its_names(tmp_path, method):
    path = shutil.copy(SAMPLES / f"checkpoint-2-{method}.npz", tmp_path)
    with np.load(path) as archive:
        sample = dict(archive)
    assert solve(method, checkpoint=path, max_iterations=0).nit == 7
    with np.load(path) as archive:
        assert set(archive) >= set(sample)
        for name in set(sample) - {"header", "history"}:
            assert_allclose(archive[name], sample[name], rtol=1e-9, atol=1e-12, err_msg=name)
    assert solve(method, checkpoint=path).success


def test_a_file_that_lacks_a_part_of_the_state_or_has_another_still_resumes(tmp_path):
    with np.load(SAMPLES / "checkpoint-2-default.npz") as archive:
        kept = {name: archive[name] for name in archive if not name.startswith("strategy")}
    np.savez(tmp_path / "run.npz", **kept, **{"strategy.unknown": np.ones(3)})
    result = solve(checkpoint=tmp_path / "run.npz")
    assert result.success
    assert_array_equal(result.history[:7].fun, kept["history"]["fun"])


def test_a_tighter_tolerance_goes_on_from_a_finished_run(tmp_path):
    loose = solve(checkpoint=tmp_path / "run", gtol=1e-2)
    tight = solve(checkpoint=tmp_path / "run", gtol=1e-8)
    assert tight.nit > loose.nit and tight.projected_gradient <= 1e-8


def flipped(data):
    place = data.index(b"state.matrices.0.npy") + 400
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda d: d[: len(d) // 2], lambda d: b"", lambda d: b"x,y\n", flipped]
)
def test_a_damaged_file_is_refused_and_kept(tmp_path, damage):
    path = tmp_path / "run.npz"
    path.write_bytes(data := damage((SAMPLES / "checkpoint-1-default.npz").read_bytes()))
    with pytest.raises(ValueError, match="damaged, or is not a psjax checkpoint"):
        solve(checkpoint=path)
    assert path.read_bytes() == data


def other_function():
    return psjax.Problem(
        [psjax.ElementGroup(lambda y: (y[0] - y[1] ** 2) ** 2, CASE.problem.groups[0].indices)], 20
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda: {"problem": psjax.Problem(CASE.problem.groups, 20, upper=5)}, "another problem"),
        (lambda: {"problem": other_function()}, "another problem: its element functions"),
        (lambda: {"hessian": "sr1"}, "another method: BFGS Auto"),
        (lambda: {"x0": np.zeros(20)}, "another start"),
    ],
)
def test_another_runs_file_is_refused(tmp_path, change, words):
    path = shutil.copy(SAMPLES / "checkpoint-1-default.npz", tmp_path)
    with pytest.raises(ValueError, match=words):
        solve(checkpoint=path, **change())


def test_a_later_format_and_a_missing_folder_are_refused(tmp_path):
    np.savez(tmp_path / "run.npz", header=json.dumps({"format": "psjax checkpoint", "version": 3}))
    with pytest.raises(ValueError, match="format 3.*Upgrade"):
        solve(checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="writable folder"):
        solve(checkpoint=tmp_path / "nowhere" / "run.npz")


def test_a_result_warm_starts_a_nearby_problem():
    def solve_at(stretch, x0):
        group = psjax.ElementGroup(tilted, CASE.problem.groups[0].indices, args=stretch)
        return solve(problem=psjax.Problem([group], 20), x0=x0, gtol=1e-9)

    def tilted(y, stretch):
        return 50 * (y[0] - 2 * y[1]) ** 2 + (y[0] + y[1] - stretch) ** 2 + y[0] ** 4

    first = solve_at(1.0, CASE.x0)
    warm, cold = solve_at(1.05, first), solve_at(1.05, first.x)
    assert_allclose(warm.x, cold.x, atol=1e-7)
    assert warm.nit < cold.nit
