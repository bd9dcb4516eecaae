"""Atomic writes: a file is either replaced completely or left as it was."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from discretizations.core.errors import Error

_OWNER_ONLY = stat.S_IRUSR | stat.S_IWUSR


class SaveError(Error, OSError):
    """A file could not be written."""


def as_path(path: str | os.PathLike[str]) -> Path:
    """The path as a shell would take it, with ~ for the home folder."""
    return Path(os.path.expanduser(os.fsdecode(path)))


@contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it to `path` if the block ends without an error.

    As with writing in place, a link is followed, and a file that was there keeps its permissions.
    """
    path = as_path(path)
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")  # writers pick a format by the suffix
    try:
        earlier = _earlier_file(target)
        target.parent.mkdir(parents=True, exist_ok=True)
        if earlier is not None:
            scratch.touch(_OWNER_ONLY)  # the file may be private, so hide the new one meanwhile
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if earlier is not None:
            _inherit_permissions(scratch, earlier)
        os.replace(scratch, target)
    except OSError as error:
        raise SaveError(
            f"{path} could not be written: {error.strerror or error}. Any earlier file there is unchanged. "
            "Free some space or choose another place."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def _earlier_file(target: Path) -> os.stat_result | None:
    try:
        earlier = target.stat()
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(earlier.st_mode):
        raise OSError("it is a folder, a pipe or a device")
    return earlier


def _inherit_permissions(path: Path, earlier: os.stat_result) -> None:
    if hasattr(os, "chown"):
        with suppress(OSError):  # only root may give a file away
            os.chown(path, earlier.st_uid, earlier.st_gid)
    path.chmod(stat.S_IMODE(earlier.st_mode))
