import os
import sys
from importlib.metadata import version

# The tests compile hundreds of programs and run each for milliseconds, and their workers share the
# cores. So XLA compiles without optimizing or splitting, and BLAS threads do not spin while idle.
flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if version("jaxlib").startswith("0.10."):
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(flags))
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile(
    "psjax", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("psjax")


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """A few hundred compiled solvers would exhaust the memory maps of a process."""
    yield
    if "jax" in sys.modules:
        sys.modules["jax"].clear_caches()
