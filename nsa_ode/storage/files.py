"""Writing a file so that it is either whole or untouched."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from discretizations.core.errors import Error


class SaveError(Error, OSError):
    """A file could not be written."""


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A scratch path beside `path`, which takes its place once the block has ended well."""
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(scratch, path)
    except OSError as error:
        raise SaveError(
            f"{path} could not be written: {error.strerror or error}. Any earlier file there is unchanged. "
            "Free some space or choose another place."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
