"""The kernels in other processes: with bounds checks, without Numba, and without a cache."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from psjax._system import assistants

SOLVE = """
import sys, numpy as np, scipy.sparse as sp, psjax
rng = np.random.default_rng(0)
a = sp.random_array((70, 70), density=0.15, rng=rng).toarray()
for dense in (a @ a.T + np.eye(70), a + a.T):
    factor, b = psjax.ldl(sp.csr_array(dense)), rng.normal(size=(70, 2))
    assert np.allclose(factor.solve(b), np.linalg.solve(dense, b))
    assert factor.inertia.negative == (np.linalg.eigvalsh(dense) < 0).sum()
assert "jax" not in sys.modules
"""


def python(*arguments, **environment):
    command = [sys.executable, *arguments]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_the_property_tests_never_read_out_of_bounds():
    cache = Path(tempfile.gettempdir()) / f"psjax-bounds-checked-{os.getuid()}"
    folder = Path(__file__).parent
    tests = map(str, [folder / "test_factor.py", folder / "../loops", folder / "../multigrid"])
    python("-m", "pytest", "-q", *tests, NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(cache))


def test_it_runs_without_the_compiler_and_without_jax():
    assert python("-c", SOLVE, NUMBA_DISABLE_JIT="1").stderr == ""


ONE_KERNEL = """
import numpy as np
from psjax._ldl.vectors import starts_from_counts
assert starts_from_counts(np.array([2, 3])).tolist() == [0, 2, 5]
"""


def test_it_says_why_it_waits_only_the_first_time(tmp_path):
    first, second = (python("-c", ONE_KERNEL, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first.stderr.count("compiling the sparse factorization") == 1
    assert second.stderr == ""


def copy_of_the_package(folder):
    """The settings with which a process imports it."""
    package = Path(__file__).parents[2] / "psjax"
    shutil.copytree(package, folder / "psjax", ignore=shutil.ignore_patterns("__pycache__"))
    return {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}


def test_it_works_where_no_cache_can_be_written(tmp_path):
    """A file stands where each of Numba's folders would be made, which stops even root."""
    settings = copy_of_the_package(tmp_path)
    for module in list(tmp_path.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    (tmp_path / "file").touch()
    settings |= dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(tmp_path / "file"))
    for _ in range(2):
        assert "compiling" in python("-c", ONE_KERNEL, **settings).stderr


def test_the_list_of_kernels_for_the_assistants_is_up_to_date():
    """If not, run scripts/record-signatures."""
    recorded = python(Path(__file__).parents[1] / "signatures.py").stdout
    assert json.loads(recorded) == json.loads(assistants.SIGNATURES.read_text())


ASSISTED = """
import json, pathlib, sys
from psjax._system import assistants
first, *_, last = json.loads(assistants.SIGNATURES.read_text())["loops"]
shortened = pathlib.Path(sys.argv[1], "psjax", "_system", "signatures.json")
shortened.write_text(json.dumps({"loops": [last]}))
assistants.compile_kernel(*first)
assert [each.wait() for each in assistants._started["loops"]] == [0]
assistants.compile_kernel(*last)
stats = assistants._named(last[0]).stats
assert stats.cache_hits and not stats.cache_misses
"""


def test_a_program_finds_the_kernel_of_its_assistant_in_the_cache(tmp_path):
    settings = copy_of_the_package(tmp_path) | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    python("-c", ASSISTED, tmp_path, PSJAX_ASSISTANTS="1", **settings)
