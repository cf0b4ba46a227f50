"""Replaces a file whole or not at all, and leaves nothing beside it."""

import contextlib
import glob
import gzip
import os
import secrets
import sys
from pathlib import Path
from typing import BinaryIO

from .files import PathLike


def write_atomically(path: PathLike, data: bytes) -> None:
    """Whatever happens, `path` holds either its earlier content or all of `data`."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        # A device or a pipe cannot be replaced.
        Path(path).write_bytes(data)
        return
    _remove_leftovers(target)
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    data = gzip.compress(data) if target.suffix.lower() == ".gz" else data
    try:
        with _write_unnamed(temporary, data) or _write(temporary.open("xb"), data) as stream:
            if target.exists():
                temporary.chmod(target.stat().st_mode)
            if sys.platform == "win32":
                # Windows renames no open file.
                stream.close()
            temporary.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def _write(stream: BinaryIO, data: bytes) -> BinaryIO:
    try:
        with contextlib.suppress(OSError):
            # Some network file systems have no locks.
            _lock(stream)
        stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())
    except BaseException:
        stream.close()
        raise
    return stream


def _write_unnamed(temporary: Path, data: bytes) -> BinaryIO | None:
    """On Linux the file gets its name only once it is whole, so a kill leaves nothing. None where that fails."""
    if sys.platform != "linux":
        return None
    with contextlib.suppress(OSError), contextlib.ExitStack() as on_failure:
        stream = on_failure.enter_context(os.fdopen(os.open(temporary.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb"))
        _write(stream, data)
        # Only with a descriptor does Python follow the link. The path is absolute, so any will do.
        os.link(f"/proc/self/fd/{stream.fileno()}", temporary, src_dir_fd=stream.fileno())
        on_failure.pop_all()
        return stream
    return None


def _lock(stream: BinaryIO) -> None:
    """Until the stream is closed or its process dies. Windows removes no open file anyway."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_leftovers(target: Path) -> None:
    """Those of writers that were killed. A living writer holds its lock."""
    for leftover in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
        with contextlib.suppress(OSError):
            with leftover.open("r+b") as stream:
                _lock(stream)
            leftover.unlink()
