"""The commands, called as a shell would call them."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from psjax import problems, study
from psjax._cli import main

SURFACE = ["surface", "-n", "25", "--hessian", "exact", "--solver", "cg"]
MODEL = """\
import numpy as np
import psjax

def square(y, target):
    return (y[0] - target) ** 2

def build(n):
    group = psjax.ElementGroup(square, np.arange(n)[:, None], params=np.arange(n), name="[/b]")
    return psjax.Problem([group], n, upper=2), np.zeros(n)

problem, x0 = build(4)

if __name__ == "__main__":
    raise RuntimeError
"""


@pytest.fixture
def psjax(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, and returns its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def call(*argv):
        try:
            status = main(argv)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def test_problems_lists_each_with_its_source(psjax):
    status, out, _ = psjax("problems")
    assert status == 0
    for entry in problems.catalogue():
        assert any({entry.name, entry.source} <= set(line.split()) for line in out.splitlines())


def test_solve_reports_and_is_quiet_on_stderr_in_a_pipe(psjax):
    status, out, err = psjax("solve", *SURFACE)
    assert (status, err) == (0, "")
    assert "converged" in out and "least known: 9" in out and "\x1b" not in out


def test_solve_fails_when_it_does_not_converge(psjax):
    status, out, _ = psjax("solve", *SURFACE, "--max-iterations", "1")
    assert status == 1 and "iteration_limit" in out


def test_solve_takes_a_file_and_saves_the_point(psjax):
    Path("model.py").write_text(MODEL)
    status, out, _ = psjax("solve", "model.py", "--solver", "cg", "--save", "x.npy")
    assert status == 0 and "[/b]" in out
    np.testing.assert_allclose(np.load("x.npy"), [0, 1, 2, 2], atol=1e-6)


def test_compare_prints_and_saves(psjax):
    status, out, err = psjax("compare", *SURFACE, "--peer", "l-bfgs-b", "--html")
    assert (status, err) == (0, "")
    saved = rows("psjax-results/surface.csv")
    assert [row["method"] for row in saved] == ["exact/cg", "l-bfgs-b"]
    for row in saved:
        assert float(row["fun"]) == pytest.approx(9)
        start = [row["method"], "converged", row["nit"], row["nfev"]]
        assert any(line.split()[:4] == start for line in out.splitlines())
    assert Path("psjax-results/surface-convergence.png").read_bytes().startswith(b"\x89PNG")
    assert "exact/cg" in Path("psjax-results/surface.html").read_text(encoding="utf-8")


def test_compare_runs_nine_methods_at_each_size_and_resumes(psjax, monkeypatch):
    Path("model.py").write_text(MODEL)
    sizes = []

    def pretend(self, problem, x0, limits):
        sizes.append(problem.size)
        if len(sizes) == 12:
            raise KeyboardInterrupt
        return study.Outcome(status="converged", seconds=1.0)

    monkeypatch.setattr(study.Method, "solve", pretend)
    command = "compare", "model.py", "-n", "3", "1e1", "-o", "out"
    status, out, _ = psjax(*command)
    assert status == 130 and "--resume" in out and len(rows("out/model.csv")) == 11
    assert psjax(*command, "--resume")[0] == 0
    assert sizes == [3] * 9 + [10] * 10
    assert Path("out/model-scaling.png").exists() and Path("out/model-profile.png").exists()


def test_compare_fails_if_a_run_raised(psjax, monkeypatch):
    monkeypatch.setattr(study.Method, "solve", lambda *_: 1 / 0)
    status, out, _ = psjax("compare", *SURFACE)
    assert status == 1 and "exact/cg: ZeroDivisionError" in out


def assert_one_line(answer, message):
    status, out, err = answer
    assert (status, out) == (2, "")
    assert err.startswith("psjax: error: ") and err.count("\n") == 1 and message in err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required"),
        ("solve surfase", "did you mean 'surface'"),
        ("solve surface -n 1000", "961 or 1024"),
        ("solve surface -n ten", "not a whole number"),
        ("solve surface --gtol nan", "not a number"),
        ("solve cube --start 2", "only start 1"),
        ("solve cube --hessian bgfs", "unknown hessian 'bgfs'"),
        ("solve cube --save nowhere/x.npy", "folder that exists"),
        ("solve missing.py", "no file or folder missing.py"),
        ("compare cube --solver cg lu", "unknown solver 'lu'"),
        ("compare cube 36", "twice"),
    ],
)
def test_a_mistake_gives_one_line(psjax, command, message):
    assert_one_line(psjax(*command.split()), message)
    assert not Path("psjax-results").exists()


@pytest.mark.parametrize(
    ("code", "flags", "message"),
    [
        ("a = 1\nb = c\n", [], "model.py, line 2: NameError"),
        ("def f(:\n", [], "SyntaxError"),
        ("problem = 1\n", [], "does not define `x0`"),
        ("problem = x0 = 1\n", [], "must be a psjax.Problem"),
        ("problem = x0 = 1\n", ["-n", "5"], "-n needs a function `build(n)`"),
        ("def build(n): pass\n", [], "must return `problem, x0`"),
        (MODEL + "x0 = [0]\n", [], "x0 has shape (1,)"),
    ],
)
def test_a_mistake_in_a_file_gives_one_line(psjax, code, flags, message):
    Path("model.py").write_text(code)
    assert_one_line(psjax("solve", "model.py", *flags), message)


@pytest.mark.parametrize(("argv", "status"), [(["--help"], 0), (["compare", "cube", "--x"], 2)])
def test_help_and_mistaken_flags_do_not_load_jax(argv, status):
    command = [sys.executable, "-X", "importtime", "-m", "psjax", *argv]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == status
    assert not {"jax", "numpy"} & set(done.stderr.split())


def test_a_file_with_a_plain_function(psjax, tmp_path):
    lines = ["import jax.numpy as jnp", "f = lambda x: jnp.sum((x - jnp.arange(4)) ** 2)"]
    (tmp_path / "plain.py").write_text("\n".join([*lines, "x0, upper = jnp.zeros(4), 2"]))
    assert psjax("solve", "plain.py", "--solver", "cg", "--save", "x.npy")[0] == 0
    assert np.load("x.npy").tolist() == pytest.approx([0, 1, 2, 2])
    assert "converged" in psjax("compare", "plain.py", "--hessian", "exact", "--solver", "cg")[1]


def test_a_file_with_named_variables(psjax, tmp_path):
    (tmp_path / "named.py").write_text(
        "x0, lower = {'file': [0.0, 0.0], 'b': 1}, {'b': 0.5}\n"
        "f = lambda x: ((x['file'] - 2) ** 2).sum() + x['b'] ** 2\n"
    )
    assert psjax(*["solve", "named.py", "--save", "x.npz"])[0] == 0
    with np.load(tmp_path / "x.npz") as saved:
        assert np.allclose(saved["file"], 2) and saved["b"] == 0.5
    assert (
        psjax(
            *["compare", "named.py", "--hessian", "exact", "--solver", "pcg", "--peer", "l-bfgs-b"]
        )[0]
        == 0
    )
    found = rows(tmp_path / "psjax-results" / "named.csv")
    assert [float(row["fun"]) for row in found] == pytest.approx([0.25, 0.25])
