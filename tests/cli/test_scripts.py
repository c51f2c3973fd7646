"""The set-up scripts, on a copy of them and an environment whose programs only log their calls."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(shutil.which("bash") is None, reason="the scripts need bash")


def program(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.fixture
def checkout(tmp_path):
    root = tmp_path / "a checkout"
    shutil.copytree(Path(__file__).parents[2] / "scripts", root / "scripts")
    (root / "pyproject.toml").write_text("one")
    return root


def run(checkout, *arguments, script="scripts/run", **variables):
    environment = {"PATH": os.environ["PATH"], **variables}
    command = [checkout / script, *arguments]
    return subprocess.run(
        command, cwd=checkout.parent, env=environment, capture_output=True, text=True
    )


def test_installs_only_when_pyproject_changed_and_passes_arguments_on(checkout, tmp_path):
    program(tmp_path / "env/bin/pip", "")
    program(tmp_path / "env/bin/python", '[ "$2" != pip ] || echo install >> installs')
    program(tmp_path / "env/bin/psjax", 'printf "%s\\n" "$(pwd -P)" "$@"')
    done = run(checkout, "solve", "my model.py", PSJAX_VENV="env")
    assert done.stdout.splitlines() == [str(tmp_path.resolve()), "solve", "my model.py"]
    assert run(checkout, PSJAX_VENV="env").stdout.splitlines()[1:3] == ["compare", "surface"]
    assert (tmp_path / "installs").read_text().count("install") == 1
    (checkout / "pyproject.toml").write_text("two")
    run(checkout, PSJAX_VENV="env")
    assert (tmp_path / "installs").read_text().count("install") == 2


def test_an_old_python_is_refused(checkout, tmp_path):
    program(tmp_path / "old", '[ "$1" = --version ] && echo Python 3.9.2')
    done = run(checkout, PYTHON=str(tmp_path / "old"))
    assert done.returncode == 2
    assert "3.11 or later is needed" in done.stderr and "Python 3.9.2" in done.stderr
    assert not (checkout / ".venv").exists()


def environment(folder):
    """Its Python is real only for reading pyproject.toml. Of pip it keeps the arguments."""
    program(folder / "bin/pip", "")
    body = f"""case "$2" in
        pip) printf "%s\\n" "$@" > "{folder}/installed";;
        *tomllib*) exec "{sys.executable}" "$@";;
    esac
    case "$1" in *public_surface.py) echo psjax.minimize;; esac"""
    program(folder / "bin/python", body)
    program(folder / "bin/psjax", "")
    return folder


def test_the_lowest_versions_come_from_pyproject_and_have_their_own_environment(checkout):
    usual, lowest = environment(checkout / ".venv"), environment(checkout / ".venv-lowest")
    pyproject = checkout / "pyproject.toml"
    pyproject.write_text('project.dependencies = ["numpy>=2.1.0", "lazy-loader >= 0.4, <2"]')
    assert run(checkout, PSJAX_LOWEST="1").returncode == 0
    arguments = (lowest / "installed").read_text().splitlines()
    pins = Path(arguments[arguments.index("--constraint") + 1])
    assert pins.read_text().split() == ["numpy==2.1.0", "lazy-loader==0.4"]
    assert not (usual / "installed").exists()
    assert run(checkout).returncode == 0
    assert "--constraint" not in (usual / "installed").read_text()

    pyproject.write_text('project.dependencies = ["numpy"]')
    done = run(checkout, PSJAX_LOWEST="1")
    assert done.returncode == 2 and "numpy has no lower bound" in done.stderr


def test_a_release_is_recorded_once(checkout):
    environment(checkout / ".venv")
    (records := checkout / "tests/releases").mkdir(parents=True)
    assert run(checkout, script="scripts/record-release").returncode == 2
    assert run(checkout, "0.2.0", script="scripts/record-release").returncode == 0
    assert (records / "0.2.0.txt").read_text() == "psjax.minimize\n"
    done = run(checkout, "0.2.0", script="scripts/record-release")
    assert done.returncode == 2 and "never changes" in done.stderr


@pytest.mark.parametrize(("minors", "second"), [([11], ""), ([11, 13], ".venv-3.13")])
def test_ci_runs_the_tests_twice_with_one_python_or_more(checkout, tmp_path, minors, second):
    shutil.copytree(Path(__file__).parents[2] / ".ci", checkout / ".ci")
    for name in ("lint", "docs", "test"):
        body = f'echo "{name} $PYTHON lowest=$PSJAX_LOWEST ${{PSJAX_VENV##*/}}"'
        program(checkout / "scripts" / name, body)
    for minor in minors:
        program(tmp_path / f"bin/python3.{minor}", f"echo {minor} python3.{minor}")
    for tool in ("bash", "dirname", "sort", "head", "tail"):
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
    done = run(checkout, script=".ci/run", PATH=str(tmp_path / "bin"), HOME=str(tmp_path))
    assert done.stdout.splitlines() == [
        "lint python3.11 lowest= ",
        "docs python3.11 lowest= ",
        "test python3.11 lowest=1 .venv-lowest",
        f"test python3.{minors[-1]} lowest= {second}",
    ]
