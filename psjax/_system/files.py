"""Writing a file so that neither an interruption nor another writer loses any of it."""

import contextlib
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` in one step once it is on the disk.

    A symbolic link stays, and its target is replaced. An existing file keeps its permissions.
    """
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    with _folder_of(path) as folder, contextlib.suppress(OSError):
        if folder is not None:
            os.fsync(folder)  # The new name must survive a power cut too.


@contextlib.contextmanager
def exclusively(path: Path) -> Iterator[None]:
    """Keep others who ask the same from reading and rewriting the file in between.

    The folder is locked, since the file is replaced. Some file systems have no such locks.
    """
    with _folder_of(path.resolve()) as folder:
        if folder is not None and sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                fcntl.flock(folder, fcntl.LOCK_EX)
        yield


@contextlib.contextmanager
def _folder_of(path: Path) -> Iterator[int | None]:
    """Its descriptor, or None where a folder cannot be opened, as on Windows."""
    try:
        folder = os.open(path.parent, os.O_RDONLY)
    except OSError:
        yield None
        return
    try:
        yield folder
    finally:
        os.close(folder)
