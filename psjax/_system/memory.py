"""Memory: refusing at once what would not fit, and reusing what was freed."""

import contextlib
import functools
import os
from pathlib import Path

import numpy as np

_GIGABYTE = 1e9
# No machine is asked about less than this, which keeps system calls out of small solves.
_ALWAYS_FITS = 2**26
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class TooLarge(MemoryError, ValueError):
    """Something that was asked for needs more memory than there is."""


def total_memory() -> float:
    """The machine's or the container's memory in bytes; infinite where the system won't say.

    It is the total, not what is free just now, so that the same run makes the same choices.
    """
    limit = float("inf")
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limit = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limit = min(limit, float(_CONTAINER_LIMIT.read_text()))
    return limit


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
