import contextlib
import gc
import logging
import os
import signal
import sys
import sysconfig
from importlib.metadata import version

# The workers share the cores, so BLAS threads must not spin while idle.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("PSJAX_ASSISTANTS", "0")
# Nearly all of the tests' time is XLA's, which compiles three times as fast without optimizing. The
# flag chooses a code generator that is quicker in this mode, and that later versions do not have.
# Set the variable to 0 to test with the usual compiler.
if os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1":
    flags = ["--xla_cpu_use_fusion_emitters=false"] * version("jaxlib").startswith("0.10.")
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags]).strip()
# Tracing makes so many objects that, at the usual threshold, collecting them takes 4% of the time.
gc.set_threshold(100_000)

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile(
    "psjax", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("psjax")


def pytest_addoption(parser):
    parser.addoption(
        "--compiled", action="store_true", help="give every test the fixture `compiled`"
    )


@pytest.fixture
def compiled(monkeypatch):
    """A small problem then runs as a large one does: by XLA, and with a sparse factor."""
    from psjax._kernels.accounts import compiling_at_once
    from psjax._solvers.workspace import Workspace

    monkeypatch.setattr(Workspace, "_stays_dense", lambda *_: False)
    for module in ("inverse", "logdet"):
        monkeypatch.setattr(f"psjax._api.{module}.LARGEST_DENSE", 0)
    with compiling_at_once():
        yield


@pytest.fixture(autouse=True)
def new_accounts(request):
    """Whether a test's kernels are compiled must not depend on the tests before it."""
    if store := sys.modules.get("psjax._kernels.store"):
        accounts = sys.modules["psjax._kernels.accounts"]
        kernels = [each.account for each in store._store.values()]
        for account in [*kernels, accounts.without_sparse_factor, accounts.without_loops]:
            account.__init__(account.is_frequent)
        accounts._first_sizes.clear()
    if request.config.getoption("--compiled"):
        request.getfixturevalue("compiled")


@pytest.fixture
def jaxlie():
    """Version 1.5 imports a private name that JAX 0.12.2 has removed. Any other error counts."""
    try:
        import jaxlie
    except ImportError as error:
        if error.name != "jax._src.tree_util":
            raise
        pytest.skip(f"jaxlie {version('jaxlie')} does not work with JAX {version('jax')}")
    return jaxlie


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """JAX keeps what ran under jit, and a few hundred solves would exhaust the memory maps."""
    yield
    if "jax" in sys.modules:
        sys.modules["jax"].clear_caches()


@pytest.fixture
def on_the_path(monkeypatch):
    """The `psjax` command, as in an environment that has been activated."""
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)


@pytest.fixture
def foreground():
    """A shell starts background jobs with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def compilations(caplog, compiled):
    """A context that collects the names of what XLA compiles."""
    import jax

    @contextlib.contextmanager
    def collecting():
        names = []
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            caplog.clear()
            yield names
        names += [r.getMessage() for r in caplog.records if "XLA compilation" in r.getMessage()]

    return collecting
