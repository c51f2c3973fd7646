"""The set-up scripts, on a copy of them and an environment whose programs only log their calls."""

import os
import shutil
import subprocess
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


def run(checkout, *arguments, **variables):
    environment = {"PATH": os.environ["PATH"], **variables}
    command = [checkout / "scripts" / "run", *arguments]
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
