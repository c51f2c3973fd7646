"""The software and hardware that a run's time depends on."""

import importlib
import os
import platform
import re
from pathlib import Path

import jax

_LIBRARIES = ("psjax", "jax", "jaxlib", "numpy", "scipy", "numba")


def versions() -> str:
    found = [f"{name} {importlib.import_module(name).__version__}" for name in _LIBRARIES]
    return ", ".join([*found, f"Python {platform.python_version()}"])


def hardware() -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    system = f"{platform.system()} {platform.machine()}"
    return f"{_processor()}, {cores} cores, {system}, JAX on {jax.devices()[0].device_kind}"


def _processor() -> str:
    description = Path("/proc/cpuinfo")
    model = description.exists() and re.search(r"model name\s*: (.*)", description.read_text())
    return model[1] if model else platform.processor() or "unknown processor"
