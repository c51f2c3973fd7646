"""Memory: refusing at once what would not fit, and reusing what was freed."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

_GIGABYTE = 1e9
# No machine is asked about less than this, which keeps system calls out of small solves.
_ALWAYS_FITS = 2**26
_PROCESS, _CONTROL_GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


class TooLarge(MemoryError, ValueError):
    """Something that was asked for needs more memory than there is."""


def total_memory() -> float:
    """The bytes that this process may have; infinite where the system won't say.

    It is the total, not what is free just now, so that the same run makes the same choices.
    """
    limits = [float("inf")]
    for find in (_of_machine, _of_control_groups, _of_address_space):
        with contextlib.suppress(AttributeError, ImportError, ValueError, OSError):
            limits += find()
    return min(limits)


def _of_machine() -> Iterator[float]:
    yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _of_control_groups() -> Iterator[float]:
    """A container, or a cluster's job, is limited by its group and by each one above that."""
    for line in (_PROCESS / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        file = "memory.limit_in_bytes" if controllers else "memory.max"  # versions 1 and 2
        if not controllers or "memory" in controllers.split(","):
            group = Path(group.lstrip("/"))
            for folder in (group, *group.parents):
                with contextlib.suppress(ValueError, OSError):
                    yield float((_CONTROL_GROUPS / controllers / folder / file).read_text())


def _of_address_space() -> Iterator[float]:
    """What `ulimit -v` and `ulimit -d` leave. JAX reserves gigabytes that count against them."""
    import resource

    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit
            pages = int((_PROCESS / "statm").read_text().split()[column])
            yield max(limit - pages * resource.getpagesize(), 0)


def fits(size: float, limit: float | None = None) -> bool:
    return (size <= _ALWAYS_FITS or size <= total_memory()) if limit is None else size <= limit


def require_memory(size: float, what: str, alternative: str, limit: float | None = None) -> None:
    if not fits(size, limit):
        limit = total_memory() if limit is None else limit
        raise TooLarge(
            f"{what} would need about {size / _GIGABYTE:.3g} GB of memory, and the limit is "
            f"{limit / _GIGABYTE:.3g} GB. {alternative}"
        )


@functools.cache
def keep_freed_memory() -> None:
    """Make the C library reuse the memory of temporary arrays, which saves a tenth of a solve.

    glibc returns freed memory to the system, to be faulted in again, once there is twice as much of
    it as the largest block that it has seen freed. It counts blocks up to 32 MiB; see mallopt(3).
    """
    np.empty(2**25 - 2**16, np.uint8)
